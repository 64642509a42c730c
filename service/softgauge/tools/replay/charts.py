"""The charts of the report, as SVG."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.figure import Figure

from softgauge.tools.html import inline_svg
from softgauge.tools.replay.estimator_run import MODEL_ALONE, Traces
from softgauge.tools.replay.job import Outcome
from softgauge_drivers.historian.time_form import SECONDS
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.laboratory.record import BAND_SD

COLOURS = ("#0b62a4", "#d55e00", "#009e73", "#a8509a", "#b58900", "#56b4e9")
QUALITY_COLOURS = {"good": "#8fcf9f", "uncertain": "#f0b429", "bad": "#c9352b"}
_STYLE: Any = {
    "font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "softgauge", "text.parse_math": False,
    "axes.grid": True, "grid.color": "#e4e7eb", "axes.axisbelow": True, "axes.edgecolor": "#9aa5b1",
    "axes.spines.top": False, "axes.spines.right": False, "axes.formatter.useoffset": False,
    "lines.linewidth": 1.2, "legend.frameon": False,
}  # fmt: skip
_WIDTH_INCHES = 10.5
_LEFT_INCHES = 0.85
_BELOW_INCHES = 0.48
_FEW_POINTS = 200


class Charts:
    """All charts of a run share one time axis, so that they line up on the page."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._times = outcome.traces[0].values.times
        self._estimators = [traces for traces in outcome.traces if traces.label != MODEL_ALONE]
        span = self._times[-1] - self._times[0]
        unit = outcome.form.unit
        self._unit = "h" if span > 36000 or unit == "clock" else "min" if unit == "mm:ss" else unit

    def estimate(self, name: str, height: float) -> str:
        with rc_context(_STYLE):
            axes = self._axes(height, above=0.32)
            inner = []
            for colour, traces in zip(COLOURS * 3, self._outcome.traces, strict=False):
                names = [each.name for each in traces.variables]
                if name in names:
                    inner += self._estimate(axes, traces, names.index(name), colour)
            if reference := self._outcome.references.get(name):
                values = self._shown(name, reference.mean[:, 0])
                known = np.isfinite(values)
                size = 4.5 if known.sum() < _FEW_POINTS else 1.6
                at = self._x(reference.times[known])
                axes.plot(
                    at,
                    values[known],
                    "o",
                    markersize=size,
                    color="#111",
                    markeredgewidth=0,
                    label="reference",
                    zorder=2.5 if size > 2 else 1.5,
                )
                inner.append(values)
            _frame(axes, inner)
            axes.set_ylabel(self._label(name))
            _legend(axes)
            return inline_svg(axes.figure)

    def sample_errors(self, name: str) -> str:
        """Where several samples share a bin, the lowest and the highest error are drawn."""
        trace = self._outcome.sample_errors[name]
        known = np.isfinite(trace.low[:, 0])
        x = self._x(trace.times[known])
        scale = self._outcome.displays[name].convert.scale
        errors = scale * np.array([trace.low[known, 0], trace.high[known, 0]])
        limits = scale * trace.high[known, 1]
        is_few = len(x) < _FEW_POINTS
        with rc_context(_STYLE):
            axes = self._axes(2.2, above=0.32)
            if np.isfinite(limits).any():
                style = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 4 if is_few else 1.2}
                axes.vlines(x, -limits, limits, label="95 % band", **style)
            axes.axhline(0, color="#52606d", linewidth=0.8)
            outside = abs(errors) > limits
            for chosen, colour, label in ((~outside, "#111", "error"), (outside, COLOURS[1], "outside it")):
                if chosen.any():
                    at = np.broadcast_to(x, errors.shape)[chosen]
                    axes.plot(
                        at, errors[chosen], ".", markersize=7 if is_few else 3, color=colour, label=label
                    )
            axes.set_ylabel(self._label(name))
            _legend(axes)
            return inline_svg(axes.figure)

    def innovations(self, name: str) -> str:
        with rc_context(_STYLE):
            axes = self._axes(1.9, above=0.32)
            x = self._x(self._times)
            for colour, traces in zip(COLOURS * 3, self._estimators, strict=False):
                trace = traces.innovations
                column = traces.measurements.index(name)
                low, high = (np.clip(edge[:, column], -8, 8) for edge in (trace.low, trace.high))
                axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
                mean = np.clip(trace.mean[:, column], -8, 8)
                axes.plot(x, mean, ".", markersize=2, color=colour, label=traces.label)
            for edge in (-BAND_SD, BAND_SD):
                axes.axhline(edge, color="#52606d", linewidth=0.8, linestyle="--")
            axes.set_ylabel("sd (cut at ±8)")
            _legend(axes)
            return inline_svg(axes.figure)

    def quality(self) -> str:
        """A bin has the colour of its worst step, so that a short fault stays visible."""
        with rc_context(_STYLE):
            axes = self._axes(0.55 + 0.3 * len(self._estimators), above=0.05)
            edges = self._x(
                np.concatenate([self._times[:1], (self._times[1:] + self._times[:-1]) / 2, self._times[-1:]])
            )
            for row, traces in enumerate(self._estimators):
                for seen, colour in zip(traces.qualities.high.T > 0, QUALITY_COLOURS.values(), strict=True):
                    starts, ends = np.flatnonzero(np.diff(seen, prepend=False, append=False)).reshape(-1, 2).T
                    spans = list(zip(edges[starts], edges[ends] - edges[starts], strict=True))
                    axes.broken_barh(spans, (row - 0.35, 0.7), color=colour, linewidth=0.6)
            axes.set_yticks(range(len(self._estimators)), [traces.label for traces in self._estimators])
            axes.set_ylim(len(self._estimators) - 0.5, -0.5)
            axes.grid(False)
            return inline_svg(axes.figure)

    def _estimate(self, axes: Any, traces: Traces, column: int, colour: str) -> list[Array]:
        """Draw one estimator, and return what the axes should hold of it."""
        x = self._x(self._times)
        name = traces.variables[column].name
        trace = traces.values
        mean, low, high = (self._shown(name, each[:, column]) for each in (trace.mean, trace.low, trace.high))
        if traces.label == MODEL_ALONE:
            axes.plot(x, mean, "--", color="#7b8794", linewidth=1, label=traces.label)
            return [mean]
        axes.plot(x, mean, color=colour, label=traces.label)
        if (high > low).any():
            axes.fill_between(x, low, high, color=colour, alpha=0.55, linewidth=0)
        lower = self._shown(name, traces.bands.low[:, column])
        upper = self._shown(name, traces.bands.high[:, len(traces.variables) + column])
        if traces is not self._estimators[0] or not np.isfinite(upper).any():
            return [low, high]
        axes.fill_between(
            x, lower, upper, color=colour, alpha=0.16, linewidth=0, label="95 % band", zorder=0.9
        )
        # The band of the first steps can be far wider than anything of interest.
        return [low, high, np.nanpercentile(lower, [5]), np.nanpercentile(upper, [95])]

    def _shown(self, name: str, values: Array) -> Array:
        scale, offset = self._outcome.displays[name].convert
        return scale * values + offset

    def _label(self, name: str) -> str:
        unit = self._outcome.displays[name].unit
        return "" if unit == "1" else unit

    def _x(self, times: Array) -> Array:
        form = self._outcome.form
        if form.dated:  # matplotlib counts days since 1970
            times = form.wall_clock(times).to_physical().to_numpy() / 1e6
        return np.asarray(times / SECONDS["d" if form.dated else self._unit])

    def _axes(self, height: float, above: float) -> Any:
        figure = Figure(figsize=(_WIDTH_INCHES, height))
        axes: Any = figure.add_axes(
            (
                _LEFT_INCHES / _WIDTH_INCHES,
                _BELOW_INCHES / height,
                0.985 - _LEFT_INCHES / _WIDTH_INCHES,
                1 - (_BELOW_INCHES + above) / height,
            )
        )
        axes.set_xlim(*self._x(self._times[[0, -1]]))
        if self._outcome.form.dated:
            calendar: Any = dates
            axes.xaxis.set_major_locator(locator := calendar.AutoDateLocator())
            axes.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator))
        else:
            axes.set_xlabel(f"time ({self._unit})")
        return axes


def _legend(axes: Any) -> None:
    legend = axes.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=8, borderaxespad=0)
    for line in legend.get_lines():
        line.set_markersize(5)


def _frame(axes: Any, shown: Sequence[Array]) -> None:
    values = np.concatenate(shown)
    values = values[np.isfinite(values)]
    if len(values):
        margin = max(0.06 * np.ptp(values), 1e-6 * abs(values).max()) or 1.0
        axes.set_ylim(values.min() - margin, values.max() + margin)
