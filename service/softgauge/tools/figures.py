"""Plots as files. Matplotlib is loaded only when one is drawn, and never needs a display."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from softgauge_drivers.files import check_output, whole_file
from softgauge_estimators.errors import InputError

FORMATS = (".png", ".svg", ".pdf")


def check_plot(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that a plot cannot go to. Call it before long work."""
    check_output(path, inputs)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot write {path}: the name of a plot ends in {', '.join(FORMATS)}")


@contextmanager
def saved_figure(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure that is saved when the block ends. Sizes are in inches."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.3}):  # tags may hold a $
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        with whole_file(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=120)


@contextmanager
def panels(path: Path, heights: list[float], *, share_time: bool = True) -> Iterator[list[Any]]:
    """Axes one above the other, with their legends beside them. Heights are in inches."""
    with saved_figure(path, 10, sum(heights)) as figure:
        axes = list(
            figure.subplots(len(heights), sharex=share_time, height_ratios=heights, squeeze=False)[:, 0]
        )
        yield axes
        for each in axes:
            if each.get_legend_handles_labels()[0]:
                each.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
