"""The keys of the commands' `--json` reports, pinned like the other names in public_interface.txt."""

import json

import numpy as np
import polars as pl
import pytest

from softgauge_estimators.plants import load_plant
from softgauge_estimators.sensor.wiring import signal_units
from tests import test_public_interface
from tests.service.runtime.support import config
from tests.support import ROOT

pytestmark = pytest.mark.slow
_NAMED = {"cstr", "x", "y", "z", "cascade", "stop_in", "ekf", "open_loop"}
"""With the plants' own: names that a user chose, which stand for any."""


def paths(value, names):
    if isinstance(value, list):
        return [path for each in value for path in paths(each, names)]
    if not isinstance(value, dict):
        return []
    found = []
    for key, inner in value.items():
        key = "*" if key in names or not key.isidentifier() else key
        found += [f"{key}.{each}" for each in paths(inner, names)] or [key]
    return found


def reports(softgauge, folder):
    def report(*arguments):
        outcome = softgauge(*arguments, "--json")
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out)

    names = set(_NAMED)
    for model in (load_plant(name).build() for name in ("cstr", "cooled_cstr", "htc")):
        names |= {*signal_units(model), *model.states, *model.parameters, *model.rates, *model.outputs}
    run, table, lab, site = (folder / name for name in ("run.csv", "table.csv", "lab.csv", "site.toml"))
    softgauge("simulate", "cstr", "--duration", "1 h", "--noise", "--out", run)
    site.write_text(config())
    lab.write_text("taken_at,variable,value\n" + "".join(f"{600 * k},c_a,{1100 + k}\n" for k in range(1, 5)))
    time = np.arange(600)
    x = 1.0 * (time % 200 > 100)
    y = np.convolve(x, 0.1 * 0.9 ** np.arange(100))[:600] + np.random.default_rng(0).normal(0, 0.01, 600)
    pl.DataFrame({"time": time, "x": x, "y": y}).write_csv(table)
    loop = "--controller", f"{ROOT}/examples/control/cooled_cstr.toml:cascade"
    commands = {
        "analyze": ["cstr"],
        "calibrate": ["cstr", run, "--fit", "ua", "--out", folder / "fitted.toml", "--jobs", 1],
        "check": [site, "--connect"],
        "identify": [table, "--input", "x", "--output", "y"],
        "learn": [table, "--target", "y", "--out", folder / "learned.toml"],
        "plan": ["htc"],
        "replay": ["cstr", run, "--samples", lab, "--out", folder / "out.csv"],
        "simulate": ["cooled_cstr", "--scenario", "setpoint_step", "--duration", "2 min", *loop],
    }
    for name, arguments in commands.items():
        yield name, dict.fromkeys(paths(report(name, *arguments), names))


def test_no_key_is_lost_and_none_is_added_by_accident(softgauge, tmp_path):
    test_public_interface.check("reports", reports(softgauge, tmp_path))
