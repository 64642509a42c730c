"""The run along which a model is analysed, and how its readings answer to its start and its parameters."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.integration import Integrator, steady_state
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import (
    Lineariser,
    finite,
    probes,
    reading_noise,
    slowest_decay,
)

_SHORTEST_RUN_PERIODS = 256
_LONGEST_RUN_PERIODS = 4096
"""Unless the user says how long."""
_SAMPLES = 48
_SUBSTEPS_PER_SAMPLE = 4
_MOST_GROWTH = 1e4
"""A run ends once an unstable mode has grown this much, since it would drown all others."""
_INPUT_STEPS = 4
_INPUT_STEP_SHARE = 0.3
"""Of the way from the operating point to a probe."""


class NominalTrajectory(NamedTuple):
    """The states and inputs at every period."""

    states: Array
    inputs: Array
    period: float
    at_rest: bool

    @property
    def duration(self) -> float:
        return (len(self.states) - 1) * self.period


class Response(NamedTuple):
    """Slopes of all readings of a run, in noise sds, and of the last state."""

    by_start: Array
    by_parameter: Array
    end_by_parameter: Array


def nominal_trajectory(
    system: System, period: float, inputs: Array, duration: float | None
) -> NominalTrajectory:
    """At rest if the model has a steady state at these inputs, else from its initial values on.

    `inputs` has one row, or one for each period.
    """
    p = system.nominal_parameters
    rest = None
    x = system.start(inputs[0], p, np.full(len(system.measurements), np.nan)).x
    if not system.model.batch:
        try:
            x = rest = steady_state(system, inputs[0], p, x)
        except ModelError:
            rest = None
    dynamics = Lineariser(system)(x, inputs[0], p).dynamics
    if duration is None:
        usual = min(
            max(3 / slowest_decay(dynamics, period), _SHORTEST_RUN_PERIODS * period),
            _LONGEST_RUN_PERIODS * period,
        )
        duration = (len(inputs) - 1) * period or usual
    count = max(round(duration / period), 1) + 1
    inputs = inputs[np.minimum(np.arange(count), len(inputs) - 1)]
    if rest is not None:
        return NominalTrajectory(np.broadcast_to(rest, (count, system.size)), inputs, period, True)
    states = [x]
    integrator = Integrator(system)
    try:
        for held in inputs[:-1]:
            states.append(integrator.advance(states[-1], held, p, period))
    except DivergenceError as error:
        raise ModelError(f"{error} after {(len(states) - 1) * period:g} s at these inputs") from None
    return NominalTrajectory(np.array(states), inputs, period, False)


class Responses:
    """Differentiates an implicit integration exactly, so what cannot be seen is zero to many digits."""

    def __init__(self, system: System) -> None:
        self._system = system
        both = flat(system.x, system.p)
        self._slopes = system.kernel(system.f, ca.jacobian(system.f, both))
        self._read = system.kernel(ca.jacobian(system.h, both), reading_noise(system))

    def along(self, trajectory: NominalTrajectory, *, stepped: bool = False) -> Response:
        """With `stepped`, the inputs make a few steps of about three percent, as in a plant test."""
        system = self._system
        size = self._system.size
        p = self._system.nominal_parameters
        x = trajectory.states[0]
        slopes = np.hstack([np.eye(size), _start_by_parameter(system, trajectory.inputs[0])])
        steps = [_INPUT_STEP_SHARE * (u - system.nominal_inputs) * stepped for _, u, _ in probes(system)]
        times = _sample_times(trajectory)
        rows = []
        for time, dt in zip(times, np.diff(times, append=times[-1]), strict=True):
            held = trajectory.inputs[round(time / trajectory.period) :][
                : max(1, round(dt / trajectory.period))
            ].mean(axis=0)
            u = held + steps[int(_INPUT_STEPS * time / trajectory.duration) % len(steps)]
            readings, noise = self._read.parts(x, u, p)
            row = finite(readings[:, :size]) @ slopes
            row[:, size:] += finite(readings[:, size:])
            rows.append(row / noise * np.sqrt(max(dt / trajectory.period, 1)))
            try:
                x, slopes = self._advance(x, slopes, u, dt)
            except (DivergenceError, np.linalg.LinAlgError):
                break
            if np.abs(slopes[:, :size] * system.scale / system.scale[:, None]).max() > _MOST_GROWTH:
                break
        by_start, by_parameter = np.hsplit(np.vstack(rows), [size])
        return Response(by_start, by_parameter, slopes[:, size:])

    def _advance(self, x: Array, slopes: Array, u: Array, dt: float) -> tuple[Array, Array]:
        """By the two-stage method of Alexander (1977), which is stable however stiff the model is."""
        share = 1 - 0.5**0.5
        for _ in range(_SUBSTEPS_PER_SAMPLE):
            first, by_first = self._stage(x, slopes, u, share * dt / _SUBSTEPS_PER_SAMPLE)
            reach = (1 - share) / share
            x, slopes = self._stage(
                x + reach * (first - x),
                slopes + reach * (by_first - slopes),
                u,
                share * dt / _SUBSTEPS_PER_SAMPLE,
            )
        return x, slopes

    def _stage(self, start: Array, slopes: Array, u: Array, h: float) -> tuple[Array, Array]:
        """Solves x = start + h f(x) by Newton's method."""
        system = self._system
        x = start
        for _ in range(20):
            change, jacobian = self._slopes.parts(x, u, system.nominal_parameters)
            by_state, by_parameter = np.hsplit(h * finite(jacobian), [system.size])
            matrix = np.eye(system.size) - by_state
            step = np.linalg.solve(matrix, start + h * change[:, 0] - x)
            if np.all(np.abs(step) < 1e-11 * (system.scale + np.abs(x))):
                return x, np.linalg.solve(matrix, slopes + np.hstack([0 * by_state, by_parameter]))
            x = x + step
        raise DivergenceError("the equations have no solution here")


def _sample_times(trajectory: NominalTrajectory) -> Array:
    """Close together at first, where the fast modes still show."""
    spacing = trajectory.duration / _SAMPLES
    early = trajectory.period / 8 * 1.5 ** np.arange(60)
    return np.concatenate([[0], early[early < spacing], spacing * np.arange(1, _SAMPLES + 1)])


def _start_by_parameter(system: System, inputs: Array) -> Array:
    p = system.nominal_parameters
    none = np.full(len(system.measurements), np.nan)
    steps = np.diag(1e-6 * np.where(p != 0, np.abs(p), 1))
    changes = [
        (system.start(inputs, p + d, none).x - system.start(inputs, p - d, none).x) / (2 * d.sum())
        for d in steps
    ]
    return np.reshape(changes, (len(p), system.size)).T
