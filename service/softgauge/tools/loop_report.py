"""The margins of control loops as a table, and their Bode plots and root loci."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from softgauge.tools.figures import saved_figure
from softgauge.tools.tables import table
from softgauge_estimators.identification.loop import Loop

Loops = Mapping[str, Sequence[Loop]]
"""By the controller's name."""

_MARK = "C3"
_DECADES_BELOW_CROSSOVER = 2


def margins_data(loops: Loops) -> list[dict[str, Any]]:
    return [
        {
            "controller": name,
            "loop": loop.name,
            "stable": loop.is_stable,
            "gain_margin": loop.gain_margin and loop.gain_margin.margin,
            "gain_margin_frequency": loop.gain_margin and loop.gain_margin.frequency,
            "phase_margin": loop.phase_margin and loop.phase_margin.margin,
            "phase_margin_frequency": loop.phase_margin and loop.phase_margin.frequency,
        }
        for name, own in loops.items()
        for loop in own
    ]


def margins_text(rows: Sequence[Mapping[str, Any]]) -> str:
    header = ["controller", "loop", "closed loop", "gain margin", "at rad/s", "phase margin deg", "at rad/s"]
    keys = ("gain_margin", "gain_margin_frequency", "phase_margin", "phase_margin_frequency")
    cells = (
        [row["controller"], row["loop"], "stable" if row["stable"] else "UNSTABLE", *map(row.get, keys)]
        for row in rows
    )
    return table(header, cells)


def draw_loops(loops: Loops, path: Path) -> None:
    """For each loop, the Bode plot on the left and the root locus on the right."""
    titled = [(f"{name}: {loop.name}", loop) for name, own in loops.items() for loop in own]
    with saved_figure(path, 12, 4.8 * len(titled)) as figure:
        rows = figure.subfigures(len(titled), squeeze=False)[:, 0]
        for row, (title, loop) in zip(rows, titled, strict=True):
            row.suptitle(f"{title} ({'stable' if loop.is_stable else 'UNSTABLE'})")
            axes = row.subplot_mosaic([["size", "locus"], ["phase", "locus"]])
            _bode(axes["size"], axes["phase"], loop)
            _root_locus(axes["locus"], loop)


def _bode(size_axes: Any, phase_axes: Any, loop: Loop) -> None:
    crossovers = [each.frequency for each in (loop.gain_margin, loop.phase_margin) if each and each.frequency]
    shown = loop.frequency >= min(crossovers, default=0) / 10**_DECADES_BELOW_CROSSOVER
    frequency, response = loop.frequency[shown], loop.response[shown]
    decibels = 20 * np.log10(np.abs(response))
    phase = np.degrees(np.unwrap(np.angle(response)))
    phase -= 360 * (phase[0] > 45)  # a loop lags, so a start at 90 or 180 degrees is one at -270 or -180
    phase_axes.sharex(size_axes)
    size_axes.semilogx(frequency, decibels)
    phase_axes.semilogx(frequency, phase)
    phase_axes.xaxis.set_major_formatter("{x:g}")
    size_axes.axhline(0, color="0.3", linewidth=0.8)
    phase_axes.axhline(-180, color="0.3", linewidth=0.8)
    if gain := loop.gain_margin:
        in_decibels = 20 * np.log10(gain.margin)
        label = f"gain margin {gain.margin:.3g} ({in_decibels:.1f} dB) at {gain.frequency:.3g} rad/s"
        size_axes.plot(
            [max(gain.frequency, frequency[0])] * 2, [0, -in_decibels], "o-", color=_MARK, label=label
        )
        size_axes.legend(loc="lower left")
    if turn := loop.phase_margin:
        reached = np.interp(turn.frequency, frequency, phase)
        label = f"phase margin {turn.margin:.1f}° at {turn.frequency:.3g} rad/s"
        phase_axes.plot(
            [turn.frequency] * 2, [reached - turn.margin, reached], "o-", color=_MARK, label=label
        )
        phase_axes.legend(loc="lower left")
    for each in crossovers:
        for axes in (size_axes, phase_axes):
            axes.axvline(each, color=_MARK, linewidth=0.6, linestyle=":")
    size_axes.set(title="Bode plot of the open loop", ylabel="gain (dB)")
    size_axes.tick_params(labelbottom=False)
    phase_axes.set(xlabel="frequency (rad/s)", ylabel="phase (degrees)")
    phase_axes.set_ylim(bottom=max(phase.min() - 10, -400), top=max(phase.max(), -180) + 15)


def _root_locus(axes: Any, loop: Loop) -> None:
    """The view ends a little beyond the crossovers: the poles further out are those of the dead time."""
    margins = [each for each in (loop.gain_margin, loop.phase_margin) if each]
    reach = 1.5 * (max((each.frequency for each in margins), default=0) or loop.frequency[-1] / 5)
    factor = 10 * max(loop.gain_margin.margin if loop.gain_margin else 10, 1)
    branches = loop.root_locus(factor)
    axes.plot(branches.real, branches.imag, color="C0", linewidth=1.2)
    marks: list[tuple[Any, str, dict[str, Any]]] = [
        (branches[0], "open-loop poles", {"marker": "x", "color": "k"}),
        (loop.zeros(), "zeros", {"marker": "o", "color": "k", "fillstyle": "none"}),
        (loop.poles, "closed loop at this gain", {"marker": "s", "color": _MARK}),
    ]
    for points, label, style in marks:
        axes.plot(points.real, points.imag, linestyle="none", label=label, **style)
    axes.axvline(0, color="0.3", linewidth=0.8)
    right = max(0.4 * reach, 1.2 * np.append(loop.poles.real, branches[0].real).max())
    axes.set(xlim=(-1.3 * reach, right), ylim=(-reach, reach))
    axes.set(title="Root locus over the controller's gain", xlabel="real (1/s)", ylabel="imaginary (rad/s)")
    axes.legend(loc="lower left")
