"""Pole placement that is cheap enough for every step, and moves only what is worth moving."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import flat, is_finite
from softgauge_estimators.native.decompositions import eigenvectors
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.numerics.formulas import first_of, split
from softgauge_estimators.observers.numerics.vectorized import largest_entry, require_finite

_MOST_NOISE_SDS = 0.1
"""The largest error, in initial sds, that the readings' noise may leave in the estimate."""
_MOST_LASTING_SDS = 3.0
"""Where two states look alike, a gain may blame one for the other's error, but by no more initial sds."""
_HORIZON_TIME_CONSTANTS = 8
_FAST_ENOUGH_SHARE = 0.9
"""Of the wanted rate of decay."""


class PolePlacement(NamedTuple):
    """Matrices of a routine, or their values."""

    gain: Any
    slowest: Any
    """The largest growth rate that is left, in 1/s."""
    direction: Any
    """Its mode."""


def write_placement(
    writer: Writer, transition: Any, seen: Any, elapsed: Matrix, time_constant: Any
) -> PolePlacement:
    """The gain for which no mode of `transition - gain @ seen` is slower than the time constant.

    States are in their initial sds and readings in their noise. A mode is moved within its own invariant
    subspace, which leaves every other where it is. The cheapest goes first. Faster
    modes are left alone, and so is one that the readings show too faintly.
    """
    transition, seen = writer.matrix(transition), writer.matrix(seen)
    count, size = seen.shape
    # As changes per step, so that modes close to 1 keep their digits.
    change = writer.matrix(transition - np.eye(size))
    stages = writer.variable(size + 1, size * count + 1 + size)
    """The placements after each move, the newest first."""
    gain = writer.matrix(np.zeros((size, count))).copy()
    made, is_affordable = writer.apply(lambda: [0, 1])

    def go_on(made: Any, _: Any, cost: Any, steps: Any) -> list[Any]:
        return [made + 1, cost <= _MOST_NOISE_SDS**2 * -2 * ca.expm1(-1 / steps)]

    steps = writer.apply(lambda time, dt: time / dt, time_constant, elapsed)
    with writer.repeat_while(lambda made, is_affordable: (made <= size) * is_affordable, made, is_affordable):
        loop = writer.matrix(change - gain @ seen)
        require_finite(writer, loop, "the model runs away within one step")
        real, imaginary, vectors = eigenvectors(writer, loop)
        following = vectors[np.roll(np.arange(size), -1)]
        modes = (each[:, :, None] for each in (real, imaginary, vectors, following))
        rates, costs, directions, moves = (
            each[:, :, 0] for each in writer.apply(_move, *modes, gain, seen, steps)
        )
        slowest, is_slowest, cost, is_cheapest = writer.apply(_choose, rates, costs, elapsed)
        stages[1:].assign(stages[:-1])
        stages[:1].assign(writer.column(gain, slowest, directions.T @ is_slowest).T)
        column, mix = split(moves.T @ is_cheapest, size, count)
        gain.assign(gain + column @ mix.T)
        writer.update([made, is_affordable], go_on, cost, steps)

    newest, *rest = split(stages[:1].T, size * count, 1, size)
    placement = PolePlacement(newest.reshape(size, count), *rest)
    horizon = writer.apply(lambda steps: ca.ceil(_HORIZON_TIME_CONSTANTS * steps), steps)
    with writer.repeat_while(lambda made: made > 1, made):
        lasting = _lasting(writer, transition - placement.gain @ seen, horizon)
        is_worse = writer.flag(lambda lasting: ca.logic_not(lasting <= _MOST_LASTING_SDS), lasting)
        with writer.when(is_worse):
            uncorrected = _lasting(writer, transition, horizon)
            is_worse.assign(
                writer.flag(lambda ours, theirs: ca.logic_not(ours <= theirs), lasting, uncorrected)
            )
        with writer.when(is_worse):
            stages[:-1].assign(stages[1:])
        writer.update([made], lambda made, is_worse: [is_worse * (made - 1)], is_worse)
    return placement


def _move(
    real: Any, imaginary: Any, vector: Any, following: Any, gain: Any, seen: Any, steps: Any
) -> list[Any]:
    """A mode's growth per step; the squared size of the gain that has also moved it; its shape; that move.

    The move of one real mode, or of a complex pair, is a column of states times a mix of readings.
    """
    rate = ca.log(ca.fmax(ca.hypot(1 + real, imaginary), 1e-300))
    basis = ca.horzcat(vector, ca.if_else(imaginary > 0, following, 0))
    shown, gap = seen @ basis, real - ca.expm1(-1 / steps)
    gram = shown.T @ shown
    angle = ca.atan2(2 * gram[0, 1], gram[0, 0] - gram[1, 1]) / 2  # of its largest singular vector
    mix = shown @ flat(ca.cos(angle), ca.sin(angle))
    mix /= ca.norm_2(mix)
    row = shown.T @ mix
    block = ca.blockcat([[gap, imaginary], [-imaginary, gap]])
    ackermann = block @ block @ flat(-row[1], row[0]) / (imaginary * ca.sumsqr(row))
    column = basis @ ca.if_else(imaginary > 0, ackermann, flat(gap / row[0], 0))
    cost = ca.sumsqr(gain + column @ mix.T)
    is_wanted = (
        (rate * steps > -_FAST_ENOUGH_SHARE)
        * (imaginary >= 0)
        * (ca.norm_fro(shown) >= 1e-12)
        * is_finite(cost)
    )
    shape = ca.sqrt(ca.sum2(basis**2))
    return [rate, ca.if_else(is_wanted, cost, np.inf), shape, ca.if_else(is_wanted, flat(column, mix), 0)]


def _choose(rates: Any, costs: Any, elapsed: Any) -> list[Any]:
    positions, slowest, cheapest = ca.DM(np.arange(rates.numel()) + 1), ca.mmax(rates), ca.mmin(costs)
    return [
        slowest / elapsed,
        positions == first_of(rates == slowest),
        cheapest,
        positions == first_of(costs == cheapest),
    ]


def _lasting(writer: Writer, loop: Any, steps: Matrix) -> Matrix:
    """The largest entry of the loop to the power of `steps`."""
    square, left = writer.matrix(loop).copy(), steps.copy()
    power = writer.matrix(np.eye(square.shape[0])).copy()
    with writer.repeat_while(lambda left: (left > 0) * is_finite(left), left):
        with writer.when(writer.flag(lambda left: left - 2 * ca.floor(left / 2), left)):
            power.assign(power @ square)
        square.assign(square @ square)
        writer.update([left], lambda left: [ca.floor(left / 2)])
    return largest_entry(writer, power)
