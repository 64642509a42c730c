"""The errors that a Kalman filter would have along a trajectory. No readings are needed to tell them."""
# ruff: noqa: N806

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.analysis.trajectory import NominalTrajectory
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.base import Tick
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter
from softgauge_estimators.observers.numerics.linearization import finite, reading_errors
from softgauge_estimators.settings import Settings

_RECORDED_TIMES = 120
_COARSE_STEPS = 256


class FilterError(NamedTuple):
    """Of x at one time. For several sets of instruments each array has one more axis in front."""

    time: float
    covariance: Array
    """From noise and drift."""
    sensitivity: Array
    """The effect of each offset."""

    @property
    def sds(self) -> Array:
        """From all causes."""
        sds: Array = np.sqrt(np.abs(np.diag(self.covariance)) + np.sum(self.sensitivity**2, axis=1))
        return sds


def error_history(system: System, trajectory: NominalTrajectory) -> list[FilterError]:
    """With all instruments: at the start, at times that grow in proportion, and at the end."""
    last = len(trajectory.states) - 1
    recorded = {0, *np.rint(np.geomspace(1, last, _RECORDED_TIMES)).astype(int).tolist()}
    errors = _filter(system, trajectory, np.arange(len(system.measurements)), 1)
    return [error for step, error in enumerate(errors) if step in recorded]


def final_errors(system: System, trajectory: NominalTrajectory, sets: NDArray[np.int_]) -> FilterError:
    """For each row of `sets`, which lists measurements by index. A long run is taken in coarse steps."""
    stride = 2 ** max(0, int(np.log2(len(trajectory.states) / _COARSE_STEPS)))
    return deque(_filter(system, trajectory, sets, stride), maxlen=1)[0]


def variable_errors(
    system: System, trajectory: NominalTrajectory, variables: Sequence[str], error: FilterError
) -> tuple[Array, Array]:
    """For each variable at the end: the sd of its random error, and the effect of each offset."""
    names = [each.name for each in system.published]
    formulas = system.g[[names.index(name) for name in variables]]
    slopes = system.kernel(
        ca.jacobian(formulas, system.x), system.by_offsets(formulas), system.by_input_noise(formulas)
    )
    end = trajectory.states[-1], trajectory.inputs[-1], system.nominal_parameters
    by_state, by_offset, by_noise = map(finite, slopes.parts(*end))
    variances = np.sum((by_state @ error.covariance) * by_state, axis=-1) + np.sum(by_noise**2, axis=1)
    return np.sqrt(np.abs(variances)), by_state @ error.sensitivity + by_offset


def _filter(
    system: System, trajectory: NominalTrajectory, rows: NDArray[np.int_], stride: int
) -> Iterator[FilterError]:
    """The covariance P and the sensitivity S. H and D are in noise sds, so that R is the identity."""
    _, P, S = system.start(
        trajectory.inputs[0], system.nominal_parameters, np.full(len(system.measurements), np.nan)
    )
    yield FilterError(0.0, P, S)
    for step, (F, B, Q, every_H, every_D) in enumerate(_linear_steps(system, trajectory, stride), 1):
        H, D = every_H[rows], every_D[rows]
        P = F @ P @ F.T + Q
        HP = H @ P
        K = np.linalg.solve(HP @ H.mT + np.eye(rows.shape[-1]), HP).mT
        I_KH = np.eye(system.size) - K @ H
        P = I_KH @ P @ I_KH.mT + K @ K.mT
        S = I_KH @ (F @ S + B) - K @ D
        yield FilterError(step * stride * trajectory.period, P, S)


def _linear_steps(system: System, trajectory: NominalTrajectory, stride: int) -> Iterator[tuple[Array, ...]]:
    """F, B, Q, H and D for `stride` periods at a time, whose readings count as one better reading."""
    states, inputs, period, at_rest = trajectory
    kalman = system.shared("ekf", lambda: ExtendedKalmanFilter(system, Settings(), period))
    read = reading_errors(system)
    p = system.nominal_parameters
    step: tuple[Array, ...] = ()
    for end in range(stride, len(states), stride):
        if not (step and at_rest):
            held = inputs[end - stride : end].mean(axis=0)
            tick = Tick(period, held, held, np.zeros(0), p)
            F, responses = kalman.transition(states[end - stride], states[end], tick)
            B, by_noise = np.hsplit(responses, [len(system.offsets)])
            Q = by_noise @ by_noise.T + np.diag(system.drift_variance * period)
            for _ in range(stride.bit_length() - 1):
                Q = F @ Q @ F.T + Q
                B = F @ B + B
                F = F @ F
            H, D, sds = read.parts(states[end], inputs[end], p)
            weights = np.sqrt(stride) / sds
            step = F, B, Q, finite(H) * weights, finite(D) * weights
        yield step
