"""The exports that release 0.1.0 misread or refused, if they lie beside SOFTGAUGE_DATA."""

import polars as pl
import pytest

from tests.support import DATA

CASES = DATA.parent / "cases" / "files"
SAME_AS = {
    "clean.csv": [
        "piwebapi_units.csv", "hobo_degF.csv", "nul_tail.csv", "nul_mid.csv", "datalink.csv", "datalink2.csv",
        "c.zip", "ip21_fixed.txt", "html.xls", "midnight24.csv", "zone_CET.csv", "java_date.csv",
        "grafana_units.csv", "graphtec_padded.CSV",
    ],
    "badref.csv": [
        "wonderware_opcquality.csv", "ip21.csv", "piwebapi.csv", "wideq_paren.csv", "wideq_q.csv",
        "wideq_same.csv", "wideq_valuequality.csv", "homeassistant.csv",
    ],
    "lab.csv": [
        "lims_status.csv", "lims_qualifier.csv", "lims_reported.csv", "lims_stddev.csv", "lims_units.csv",
        "lims_other.csv", "lims_total_skip.csv",
    ],
}  # fmt: skip
CONFIGURATIONS = {"hobo_degF.csv": "hobo", "graphtec_padded.CSV": "ch", "wideq_valuequality.csv": "val"}

pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="no cases/files beside SOFTGAUGE_DATA")


@pytest.fixture
def estimates(softgauge, tmp_path):
    def run(name, *options):
        data = [CASES / "clean.csv", "--samples"] * name.startswith(("lab", "lims")) + [CASES / name]
        target = CASES / f"{CONFIGURATIONS.get(name, 'site')}.toml"
        outcome = softgauge(
            "replay", target, *data, *options, "--date-order=mdy", "--out", tmp_path / "o.csv"
        )
        return outcome.err if outcome.code else pl.read_csv(tmp_path / "o.csv")["c_a"].to_list()

    return run


@pytest.mark.parametrize("plain", SAME_AS)
def test_an_export_gives_the_estimates_of_its_plain_file(estimates, plain):
    expected = estimates(plain)
    assert len(expected) == 21
    for name in SAME_AS[plain]:
        assert estimates(name) == pytest.approx(expected, abs=0.005), name


def test_two_reactors(estimates):
    assert "--where _measurement=r101" in estimates("influx_two_early.csv")
    assert estimates("influx_two_early.csv", "--where", "_measurement=r101") == estimates("clean.csv")


def test_lost_seconds(estimates):
    assert "lost their seconds" in estimates("nosec.csv")
    assert estimates("nosec.csv", "--row-period", "6s") == estimates("clean.csv")


def test_plant_tests(softgauge):
    split, whole = (
        softgauge("identify", CASES / name, "--input", "CH1", "--output", "CH2").out
        for name in ("gt_ms.csv", "gt_ms_ref.csv")
    )
    assert "dead time" in whole
    assert split == whole
    assert (
        "line 61"
        in softgauge("identify", CASES / "step_2062.csv", "--input", "valve", "--output", "temp").err
    )
