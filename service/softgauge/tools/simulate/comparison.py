"""Running trials, and what comes of them: a CSV file, a table and a plot."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from softgauge.tools.figures import panels
from softgauge.tools.progress import progress_bar
from softgauge.tools.tables import table
from softgauge_drivers.files import whole_file
from softgauge_estimators.closed_loop import ClosedLoop, Trial
from softgauge_estimators.control.performance import Performance, performance
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array

SETTLED_SHARE_OF_PEAK = 0.02


class TrialResult(NamedTuple):
    trial: Trial
    loop: ClosedLoop
    failure: str | None


def run(trials: Sequence[Trial], out: Path | None) -> list[TrialResult]:
    """Several trials follow one another in the file, told apart by a `controller` column."""
    runs = []
    names: list[str] = []
    several = len(trials) > 1
    with whole_file(out) if out else nullcontext() as stream, progress_bar() as progress:
        for done, trial in enumerate(trials):
            failure = None
            try:
                for block in trial.blocks():
                    progress("simulating", (done + block.time[-1] / trial.scenario.duration) / len(trials))
                    if not stream:
                        continue
                    columns = block.signals | {f"true_{name}": each for name, each in block.truth.items()}
                    if not names:
                        added = [name for each in trials for name in each.added_signals]
                        names = list(dict.fromkeys([*block.signals, *added, *columns]))
                        stream.write(",".join(["time", *["controller"] * several, *names]).encode() + b"\n")
                    label = trial.loops[0].name if several else None
                    stream.write(_lines(block.time, label, [columns.get(name) for name in names]))
            except DivergenceError as error:
                if not several:
                    raise
                failure = str(error)  # one bad controller must not cost the others their results
            runs += [TrialResult(trial, loop, failure) for loop in trial.loops]
    return runs


def _lines(time: Array, label: str | None, columns: Sequence[Array | None]) -> bytes:
    """CSV rows, in which a missing value is an empty cell."""
    numbers = np.column_stack([np.full(len(time), np.nan) if each is None else each for each in columns])
    row_format = ",%.12g" * len(columns) + "\n"
    suffix = "" if label is None else f",{label}"
    lines = (
        f"{stamp:.12g}{suffix}{(row_format % tuple(row)).replace('nan', '')}"
        for stamp, row in zip(time.tolist(), numbers.tolist(), strict=True)
    )
    return "".join(lines).encode()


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
            time, style = trial.period * np.arange(len(loop.values)), {"color": f"C{index}", "linewidth": 1.2}
            first = not axes[loop.controlled].lines
            axes[loop.controlled].plot(time, loop.setpoints, "k--", linewidth=0.8, label="set point" * first)
            axes[loop.controlled].plot(time, loop.values, label=loop.name, **style)
            axes[loop.manipulated].step(time, loop.outputs, where="post", **style)
        for name, unit in (controlled | manipulated).items():
            axes[name].set_ylabel(f"{name}\n({unit})")
        all_axes[-1].set_xlabel("time (s)")
