import pytest

from softgauge_drivers.historian.samples import read_samples
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Sample

HEADER = "taken_at,reported_at,variable,value,sd\n"


@pytest.fixture
def samples(tmp_path):
    def run(text, form=None, **settings):
        (tmp_path / "lab.csv").write_text(text)
        return read_samples(
            tmp_path / "lab.csv", {"c_a": "mol/m^3"}, form or TimeForm(), DataSettings(**settings)
        )

    return run


def test_samples_come_in_the_order_of_their_reports(samples):
    found, notes = samples(HEADER + "0,900,c_a,1100,5\n60,120,C_A,1000\n70,,c_a,990,\n80,90,c_a,<10,\n")
    assert [delivery[:2] for delivery in found] == [
        (70, Sample("c_a", 990, 70)),
        (120, Sample("c_a", 1000, 60)),
        (900, Sample("c_a", 1100, 0, 5)),
    ]
    assert "line 5: the value '<10' is not a number" in notes[-1]


def test_a_spreadsheet_from_the_laboratory(samples):
    text = (
        "Taken at;Reported at;Variable;Value;SD;Unit\n31.01.2024 13:00;31.01.2024 14:00;c_a;1,1;0,01;mol/L\n"
    )
    [(reported, sample, _)], _ = samples(text, TimeForm("s", dated=True), timezone="Europe/Berlin")
    assert (reported, sample.taken_at) == (1706706000, 1706702400)
    assert (sample.value, sample.sd) == pytest.approx((1100, 10))


def test_the_sd_has_the_unit_of_its_own_header(samples):
    [(_, sample, _)], _ = samples("taken_at,variable,value [mol/L],sd [mmol/L]\n1,c_a,1.1,5\n")
    assert (sample.value, sample.sd) == pytest.approx((1100, 5))
    assert samples("taken_at,variable,value [-]\n1,c_a,1100\n")[0][0].sample.value == 1100
    with pytest.raises(InputError, match="line 2: cannot convert '%'"):
        samples("taken_at,variable,value,sd [%]\n1,c_a,1100,2\n")


def test_bare_numbers_count_what_those_of_the_data_count(samples):
    assert samples(HEADER + "1,2,c_a,1100,5\n", TimeForm("min"))[0][0].reported_at == 120


def test_a_file_with_no_samples_yet(samples):
    assert samples(HEADER)[0] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,acid\n0,1\n", "no column and no entry is one of the variables c_a.*--sample-columns"),
        (HEADER + "0,1,c_b,1,1\n", "line 2: unknown variable 'c_b'"),
        (HEADER + "0,1,c_a,1,-1\n", "line 2: sd must be"),
        (HEADER + "5,1,c_a,1,1\n", "reported before it was taken"),
        (HEADER + "0,1,c_a,1,1\n0,1,c_a,1,1\nnoon,1,c_a,1,1\n", "line 4: cannot read the time 'noon'"),
        (HEADER + "2024-01-31 10:00,,c_a,1,1\n", "cannot be lined up"),
    ],
)
def test_mistakes(samples, text, message):
    with pytest.raises(InputError, match=message):
        samples(text)
