"""Running trials, and what comes of them: a CSV file, a table and a plot."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from softgauge.tools.figures import panels
from softgauge.tools.progress import progress_bar
from softgauge.tools.tables import table
from softgauge_drivers.historian.writer import table_file
from softgauge_estimators.closed_loop import ClosedLoop, Trial
from softgauge_estimators.control.performance import Performance, performance
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.simulation import Block

SETTLED_SHARE_OF_PEAK = 0.02
_WRITTEN_DIGITS = 12


class TrialResult(NamedTuple):
    """One loop of a trial, and why the trial ended early if it did."""

    trial: Trial
    loop: ClosedLoop
    failure: str | None


def run(trials: Sequence[Trial], out: Path | None) -> list[TrialResult]:
    """Several trials follow one another in the file, told apart by a `controller` column."""
    runs = []
    names: list[str] = []
    several = len(trials) > 1
    with table_file(out) if out else nullcontext() as append, progress_bar() as progress:
        for done, trial in enumerate(trials):
            failure = None
            try:
                for block in trial.blocks():
                    progress("simulating", (done + block.time[-1] / trial.scenario.duration) / len(trials))
                    if append:
                        added = [name for each in trials for name in each.added_signals]
                        names = names or list(dict.fromkeys([*block.signals, *added, *_columns(block)]))
                        append(_table(block, names, trial.loops[0].name if several else None))
            except DivergenceError as error:
                if not several:
                    raise
                failure = str(error)  # one bad controller must not cost the others their results
            runs += [TrialResult(trial, loop, failure) for loop in trial.loops]
    return runs


def _columns(block: Block) -> dict[str, Array]:
    return block.signals | {f"true_{name}": column for name, column in block.truth.items()}


def _table(block: Block, names: Sequence[str], controller: str | None) -> pl.DataFrame:
    columns = _columns(block)
    absent = np.full(len(block.time), np.nan)
    numbers = pl.DataFrame({"time": block.time} | {name: columns.get(name, absent) for name in names})
    rows = numbers.select(pl.all().fill_nan(None).round_sig_figs(_WRITTEN_DIGITS))
    return rows if controller is None else rows.insert_column(1, pl.lit(controller).alias("controller"))


def scores(runs: Sequence[TrialResult], band: float | None) -> list[dict[str, Any]]:
    """On the true value. All loops on one variable share a band, so that their settling times compare."""
    errors = [np.subtract(each.loop.setpoints, each.loop.values) for each in runs]
    peaks: dict[str, float] = {}
    for (_, loop, failure), error in zip(runs, errors, strict=True):
        peaks[loop.controlled] = max(peaks.get(loop.controlled, 0.0), 0.0 if failure else np.abs(error).max())
    found = []
    for (trial, loop, failure), error in zip(runs, errors, strict=True):
        width = band or max(SETTLED_SHARE_OF_PEAK * peaks[loop.controlled], 1e-9 * abs(loop.values[0]))
        figures = dict.fromkeys(Performance._fields)
        if not failure:
            figures = performance(error.tolist(), loop.outputs, trial.period, trial.events, width)._asdict()
        names = {
            "controller": loop.name,
            "controlled": loop.controlled,
            "unit": loop.connection.controlled.unit,
        }
        found.append(
            {**names, **figures, "band": width, "held": loop.held_steps * trial.period, "failure": failure}
        )
    return found


def text(found: Sequence[dict[str, Any]]) -> str:
    titles = {"iae": "IAE", "settling": "settling s", "held": "held s"}
    keys = [key for key in found[0] if key != "failure"]
    header = [titles.get(key, key) for key in keys]
    failures = [f"{each['controller']}: {each['failure']}" for each in found if each["failure"]]
    return "\n".join([table(header, [[each[key] for key in keys] for each in found]), *failures])


def draw(runs: Sequence[TrialResult], path: Path) -> None:
    controlled = {each.loop.controlled: each.loop.connection.controlled.unit for each in runs}
    manipulated = {each.loop.manipulated: each.loop.connection.manipulated.unit for each in runs}
    with panels(path, [3.0] * len(controlled) + [2.0] * len(manipulated)) as all_axes:
        axes = dict(zip([*controlled, *manipulated], all_axes, strict=True))
        for index, (trial, loop, _) in enumerate(runs):
            time = trial.period * np.arange(len(loop.values))
            style = {"color": f"C{index}", "linewidth": 1.2}
            first = not axes[loop.controlled].lines
            axes[loop.controlled].plot(time, loop.setpoints, "k--", linewidth=0.8, label="set point" * first)
            axes[loop.controlled].plot(time, loop.values, label=loop.name, **style)
            axes[loop.manipulated].step(time, loop.outputs, where="post", **style)
        for name, unit in (controlled | manipulated).items():
            axes[name].set_ylabel(f"{name}\n({unit})")
        all_axes[-1].set_xlabel("time (s)")
