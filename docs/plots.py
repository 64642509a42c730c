"""The manual's plots, from simulations of the built-in plants. `figures.py` calls them."""

import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from softgauge.tools.figures import panels

_BLUE = "#1f5fa8"
_QUALITY_COLOURS = {"uncertain": "#f3c969", "bad": "#e58f8a"}
_CONCENTRATION = "c_a, mol/m³"
_CONTROLLERS = Path(__file__).parent.parent / "examples" / "control" / "cooled_cstr.toml"


def softgauge(folder: Path, arguments: str) -> None:
    command = [sys.executable, "-m", "softgauge", *shlex.split(arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def simulated(folder: Path, options: str) -> pl.DataFrame:
    softgauge(folder, f"simulate cstr --scenario steady --noise --out run.csv {options}")
    return pl.read_csv(folder / "run.csv", infer_schema_length=None)


def replayed(folder: Path, options: str = "") -> pl.DataFrame:
    softgauge(folder, f"replay cstr run.csv --out estimates.csv {options}")
    return pl.read_csv(folder / "estimates.csv", infer_schema_length=None)


def draw(axes: Axes, run: pl.DataFrame, estimates: pl.DataFrame) -> None:
    """The concentration with its band, and the simulated truth."""
    hours = estimates["time"] / 3600
    value = estimates["c_a"].to_numpy()
    sd = estimates["c_a_sd"].to_numpy()
    axes.fill_between(hours, value - 2 * sd, value + 2 * sd, color=_BLUE, alpha=0.2, lw=0, label="95 % band")
    axes.plot(hours, value, color=_BLUE, label="estimate")
    axes.plot(run["time"] / 3600, run["true_c_a"], "k--", lw=1, label="truth")
    axes.margins(x=0)


def estimate(folder: Path) -> None:
    """The sensor follows a catalyst that loses a fifth of its activity, and the model alone does not."""
    with TemporaryDirectory() as name:
        scratch = Path(name)
        run = simulated(scratch, "--duration 4h --change k0*=0.8@1h")
        estimates = replayed(scratch)
        alone = replayed(scratch, "--estimator open_loop")
    with panels(folder / "estimate.png", [3.2]) as (axes,):
        draw(axes, run, estimates)
        axes.plot(alone["time"] / 3600, alone["c_a"], color="grey", label="model alone")
        axes.set(xlabel="hours", ylabel=_CONCENTRATION, ylim=(950, None))


def quality(folder: Path) -> None:
    """One thermometer fails for a while, and later the feed's flow meter."""
    with TemporaryDirectory() as name:
        scratch = Path(name)
        run = simulated(scratch, "--duration 1h --change feed_flow*=0.97@10min")
        outages = {"jacket_temperature": (15, 22), "feed_flow": (35, 47)}
        run.with_columns(
            pl.when((pl.col("time") / 60).is_between(*minutes)).then(np.nan).otherwise(signal).alias(signal)
            for signal, minutes in outages.items()
        ).write_csv(scratch / "run.csv")
        estimates = replayed(scratch)
    with panels(folder / "quality.png", [3.2]) as (axes,):
        draw(axes, run, estimates)
        whole_height = axes.get_xaxis_transform()
        for state, colour in _QUALITY_COLOURS.items():
            applies = estimates["quality"] == state
            style = {"color": colour, "alpha": 0.5, "lw": 0, "zorder": 0, "transform": whole_height}
            axes.fill_between(estimates["time"] / 3600, 0, 1, where=applies, label=state, **style)
        for signal, minutes in outages.items():
            axes.text(np.mean(minutes) / 60, 1.03, f"{signal} lost", ha="center", transform=whole_height)
        axes.text(0, 1.03, "warming up", transform=whole_height)
        axes.set(xlabel="hours", ylabel=_CONCENTRATION, ylim=(900, 1250))


def _wrong_model(folder: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Writes a run whose feed is weaker than the model says, and samples that are reported late."""
    run = simulated(folder, "--duration 10h --change feed_concentration*=0.96@1h")
    drawn = run.filter(pl.col("time") >= 3 * 3600, pl.col("time") % 3600 == 0).head(-1)
    sd = 8.0
    laboratory = drawn.select(
        taken_at="time",
        reported_at=pl.col("time") + 1800,
        variable=pl.lit("c_a"),
        value=pl.col("true_c_a") + np.random.default_rng(0).normal(0, sd, len(drawn)),
        sd=sd,
    )
    laboratory.write_csv(folder / "lab.csv")
    return run, laboratory


def samples(folder: Path) -> None:
    """The same wrong model without samples and with them."""
    with TemporaryDirectory() as name:
        scratch = Path(name)
        run, laboratory = _wrong_model(scratch)
        without = replayed(scratch)
        corrected = replayed(scratch, "--samples lab.csv")
    with panels(folder / "samples.png", [2.5, 2.8]) as (upper, lower):
        draw(upper, run, without)
        draw(lower, run, corrected)
        lower.plot(laboratory["taken_at"] / 3600, laboratory["value"], "D", color="#b3541e", label="sample")
        lower.sharey(upper)
        upper.set(title="Without samples", ylabel=_CONCENTRATION)
        lower.set(title="With samples, each reported 30 min late", xlabel="hours", ylabel=_CONCENTRATION)


def control(folder: Path) -> None:
    """The plots that `identify` and `simulate` draw themselves."""
    with TemporaryDirectory() as name:
        scratch = Path(name)
        target = shlex.quote(str(folder.resolve()))
        controllers = shlex.quote(str(_CONTROLLERS))
        softgauge(scratch, "simulate cooled_cstr --scenario valve_steps --noise --out steps.csv")
        columns = "--input valve_command --output temperature"
        softgauge(scratch, f"identify steps.csv {columns} --plot {target}/identify.png")
        choice = f"--controller {controllers}:pi --controller {controllers}:cascade"
        softgauge(scratch, f"simulate cooled_cstr --scenario coolant_step {choice} --plot {target}/loops.png")
