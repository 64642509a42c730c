"""A second opinion for an estimator that has no covariance, and so cannot tell how wrong it is.

Small innovations prove little: a wrong parameter or a wrong start can be absorbed by the hidden states. A
Kalman filter that runs beside the estimator weighs the same readings against all that the model declares as
uncertain. The estimate is doubted while it lies outside that filter's band, and while not even the filter can
explain the readings. The filter never changes the estimate.
"""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from pydantic import NonNegativeFloat

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array, Kernel, finite_or_zero, flat, is_finite
from softgauge_estimators.model.system import Belief
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, packed_size, unpack
from softgauge_estimators.observers.compiled import FusedObserver
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter, symbolic_belief
from softgauge_estimators.observers.numerics.formulas import (
    any_of,
    at_point,
    diagonal_matrix,
    first_of,
    is_number,
    split,
    symmetric_inverse,
    where,
)
from softgauge_estimators.observers.numerics.measurements import measurements
from softgauge_estimators.settings import Settings

_SCORE_AVERAGING_STEPS = 30
_DIFFERENCE_AVERAGING_STEPS = 10
_NEGLIGIBLE_INITIAL_SDS = 0.02
"""A difference this small does not matter, however narrow the band is."""
_LARGEST_SCORE = 10.0
"""In sds or bands: one step counts for no more, so that it is soon forgotten."""
_OUTLIER_SD = 6.0
_DIVERGED_SD = 7.0
"""The filter will not recover from lasting innovations of this size."""


class CrossCheckSettings(Settings):
    cross_check: NonNegativeFloat = 3.0
    """The estimate is uncertain while it is this many sds from a Kalman filter's; 0 turns the check off."""


class CrossChecked(FusedObserver[CrossCheckSettings]):
    """Its memory: the estimator's, the filter's, its mean squared scores, and the mean differences."""

    def __init__(self, estimator: Observer[Any]) -> None:
        system = estimator.system
        super().__init__(system, estimator.settings, estimator.period)
        self._estimator = estimator
        self.unknown = estimator.unknown
        self.is_slow = estimator.is_slow
        self._kalman = ExtendedKalmanFilter(system, Settings(), self.period)
        self._shown = [index for index, each in enumerate(system.published) if each.name not in self.unknown]
        self._problems = [
            None,
            *(f"nothing that the model declares explains {each.name}" for each in system.measurements),
            *(
                f"{system.published[index].name} is not where a Kalman filter puts it"
                for index in self._shown
            ),
        ]
        self._sizes = packed_size(system), len(system.measurements), len(self._shown)
        self._own_size = sum(self._sizes)
        self.memory_growth = estimator.memory_growth
        if isinstance(estimator, FusedObserver):
            self.memory_size = estimator.memory_size + self._own_size

    def start(self, belief: Belief, tick: Tick) -> Array:
        evidence = [np.ones(len(tick.measurements)), np.zeros(len(self._shown))]
        return np.concatenate([self._estimator.start(belief, tick), pack(belief), *evidence])

    def adjustments(self, memory: Array) -> Array | None:
        return self._estimator.adjustments(memory[: -self._own_size])

    def settling_time(self) -> float:
        return self._estimator.settling_time()

    def _general_step(self, memory: Array, tick: Tick) -> Step:
        step, own = self._estimator.step(memory[: -self._own_size], tick), memory[-self._own_size :]
        x = step.memory[: self.system.size]
        try:
            belief, innovations, variances, *_ = self._kalman.step(own[: self._sizes[0]], tick)
            found = self._ordinary(own, belief, innovations, variances, x, tick.inputs, tick.parameters)
        except DivergenceError:
            found = None
        if found is None or not found.item(-1):
            with np.errstate(all="ignore"):
                belief, found = self._after_outlier(own, x, tick)
        memory = np.concatenate([step.memory, belief, found[:-2]])
        return Step(memory, *step[1:4], step.problem or self._problems[int(found.item(-2))])

    def _can_fuse(self) -> bool:
        return isinstance(self._estimator, FusedObserver) and all(
            each.step_kernel for each in (self._estimator, self._kalman)
        )

    def _fuse(self, memory: Any, tick: Any) -> list[Any]:
        kernels: list[Any] = [each.step_kernel for each in (self._estimator, self._kalman)]
        before, own = split(memory, self.memory_size - self._own_size, self._own_size)
        count, starts = len(self.system.measurements), (before, own[: self._sizes[0]])
        step, kalman = (
            split(kernel.function(flat(start, *tick)), start.numel(), count, count, 1)
            for kernel, start in zip(kernels, starts, strict=True)
        )
        x = step[0][: self.system.size]
        evidence, problem, is_ordinary = self._judge(
            own, kalman[0], kalman[1], kalman[2], x, tick.inputs, tick.parameters
        )
        trusted = step[3] * kalman[3] * is_ordinary * (problem == 0)
        return [flat(step[0], kalman[0], evidence), step[1], step[2], trusted]

    def _after_outlier(self, own: Array, x: Array, tick: Tick) -> tuple[Array, Array]:
        """The filter's memory and the results of `_evidence`. A filter that has diverged starts again."""
        belief, levels, differences = np.split(own, np.cumsum(self._sizes[:2]))
        try:
            belief, squares, levels = self._filter_outlier(belief, levels, tick)
            diverged = bool(((levels > _DIVERGED_SD**2) & (squares > _OUTLIER_SD**2)).any())
        except DivergenceError:
            squares = levels = np.full_like(levels, _DIVERGED_SD**2)
            diverged = True
        if diverged:
            belief = pack(self.system.start(tick.inputs, tick.parameters, tick.measurements)._replace(x=x))
        return belief, self._weigh(belief, squares, levels, differences, x, tick.inputs, tick.parameters)

    def _filter_outlier(self, memory: Array, levels: Array, tick: Tick) -> tuple[Array, Array, Array]:
        """The filter's step and its `_scores`. An outlier is a parameter's jump, or is left out."""
        system, belief = self.system, unpack(self.system, memory)

        def attempt(start: Array, tick: Tick) -> tuple[Array, Array]:
            after, innovations, variances, *_ = self._kalman.step(start, tick)
            if not math.isfinite(after.sum()):
                raise DivergenceError("the filter has no finite estimate")
            scores = self._score(memory, levels, innovations, variances, tick.inputs, tick.parameters)
            return after, scores.reshape(2, -1)

        after, (squares, new_levels) = attempt(memory, tick)
        if (outliers := squares > _OUTLIER_SD**2).any():
            jump = np.diag(system.initial_sd**2 * (np.arange(system.size) >= len(system.states)))
            after, (remaining, _) = attempt(pack(belief._replace(covariance=belief.covariance + jump)), tick)
            if (remaining > _OUTLIER_SD**2).any():
                after = attempt(
                    memory, tick._replace(measurements=np.where(outliers, np.nan, tick.measurements))
                )[0]
        return after, squares, new_levels

    @cached_property
    def _ordinary(self) -> Kernel:
        belief, count, _ = self._sizes
        return self._kernel(self._judge, self._own_size, belief, count, count, self.system.size)

    @cached_property
    def _score(self) -> Kernel:
        belief, count, _ = self._sizes
        return self._kernel(self._scores, belief, count, count, count)

    @cached_property
    def _weigh(self) -> Kernel:
        belief, count, shown = self._sizes
        return self._kernel(
            lambda *a: [*self._evidence(*a), ca.SX(0)], belief, count, count, shown, self.system.size
        )

    def _kernel(self, formula: Any, *sizes: int) -> Kernel:
        """Of columns of these sizes, then u and p."""
        symbols = [*(ca.SX.sym("a", size) for size in sizes), self.system.u, self.system.p]
        return Kernel(symbols, formula(*symbols))

    def _judge(
        self, own: Any, after: Any, innovations: Any, variances: Any, x: Any, u: Any, p: Any
    ) -> list[Any]:
        """The results of `_evidence`, and whether they hold: the filter is finite and saw no outlier."""
        before, levels, differences = split(own, *self._sizes)
        squares, levels = self._scores(before, levels, innovations, variances, u, p)
        belief = symbolic_belief(self.system, after)
        finite = is_finite(ca.sum1(flat(belief.x, ca.diag(belief.covariance), belief.sensitivity)))
        is_ordinary = finite * ca.logic_not(any_of(squares > _OUTLIER_SD**2))
        return [*self._evidence(after, squares, levels, differences, x, u, p), is_ordinary]

    def _scores(
        self, before: Any, levels: Any, innovations: Any, variances: Any, u: Any, p: Any
    ) -> list[Any]:
        """The filter's squared innovations in sds, the offsets' share included, and their running means."""
        belief, read = symbolic_belief(self.system, before), measurements(self.system)
        h_x, h_offsets = at_point(self.system, [read.H, read.D], belief.x, u, p)
        squares = innovations**2 / (variances + ca.sum2((h_x @ belief.sensitivity + h_offsets) ** 2))
        return [squares, _averaged(levels, squares, _LARGEST_SCORE**2, _SCORE_AVERAGING_STEPS)]

    def _evidence(self, belief: Any, squares: Any, levels: Any, differences: Any, *point: Any) -> list[Any]:
        """The end of the memory, and the number of the first problem: the worst can change at every step."""
        apart = self._apart(symbolic_belief(self.system, belief), *point)
        differences = _averaged(differences, apart, _LARGEST_SCORE, _DIFFERENCE_AVERAGING_STEPS)
        unexplained = where(squares > _OUTLIER_SD**2, squares, levels) > self.settings.cross_check**2
        return [flat(levels, differences), first_of(flat(unexplained, ca.fabs(differences) > 1))]

    def _apart(self, belief: Belief, x: Any, u: Any, p: Any) -> Any:
        """How far each variable is from the filter's, in widths of the band."""
        system, g = self.system, self.system.g[self._shown, :]
        slopes = map(finite_or_zero, (ca.jacobian(g, system.x), system.by_offsets(g)))
        values, g_x, g_offsets, h_x = at_point(system, [g, *slopes, measurements(system).H], belief.x, u, p)
        # The filter averages its instruments' offsets away, but the estimator may take each at face value.
        moves = h_x @ diagonal_matrix(system.scale**2 * (np.arange(system.size) < len(system.states)))
        gain = moves.T @ symmetric_inverse(moves @ h_x.T + diagonal_matrix(system.nominal_noise**2))
        at_face_value = g_x @ gain @ diagonal_matrix([each.accuracy for each in system.measurements])
        errors = ca.horzcat(g_x @ belief.sensitivity + g_offsets, at_face_value)
        variances = ca.sum2((g_x @ belief.covariance) * g_x) + ca.sum2(errors**2)
        negligible = _NEGLIGIBLE_INITIAL_SDS * ca.fabs(g_x) @ system.scale + 1e-9 * ca.fabs(values)
        bands = self.settings.cross_check * ca.sqrt(ca.fabs(variances)) + negligible
        return where(is_number(bands), at_point(system, [g], x, u, p)[0] - values, np.nan) / ca.fmax(
            bands, 1e-300
        )


def _averaged(means: Any, latest: Any, largest: float, steps: int) -> Any:
    limited = ca.fmin(ca.fmax(latest, -largest), largest)
    return where(is_number(latest), means + (limited - means) / steps, means)
