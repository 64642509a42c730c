"""The numerical core of a sensor: an observer, the gaps in its data, and what samples have taught it."""

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.fast_tuples import maker
from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.model.steady_state import first_belief
from softgauge_estimators.model.system import Belief
from softgauge_estimators.observers.base import Observer, Step, Tick, packed_size, unpack
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter

GAP_PERIODS = 10
"""A step longer than this many periods is a gap: nobody knows what the inputs did."""
_MOST_GAP_STEPS = 100
_GAP_FORGETS_PERIODS = 500
"""A gap this long adds the whole initial uncertainty back."""
_JUMP_SQUARE = 6.0**2
"""An innovation this large is no random walk's: a drifting parameter may have jumped."""
_EXPLAINED_SQUARE = 4.0**2
_RUNAWAY_SDS = 50
_OFFSET_LIFETIME = 30 * 86400.0
"""Instruments wander, so the confidence that samples give fades with this time constant."""


class Corrections(NamedTuple):
    """What laboratory samples have taught."""

    time: float
    offsets: Array
    """The system's offsets, in their own standard deviations."""
    offset_covariance: Array
    bias: Array
    """Added to each published variable: the error that nothing declared explains."""
    bias_variance: Array


class Track(NamedTuple):
    """Everything the estimate depends on, at one time. It is never changed in place."""

    time: float
    memory: Array
    inputs: Array
    parameters: Array
    rates: Array | None = None
    corrections: Corrections | None = None


class Report(NamedTuple):
    values: list[float]
    """Of the system's published variables."""
    sds: list[float]
    conditions: list[float]
    predictions: list[float]
    """What each instrument should read."""
    offset_variances: list[float]
    """How far the declared offsets may keep each reading from its prediction."""


_tick, _track, _report = maker(Tick), maker(Track), maker(Report)


class Tracker:
    """Pure functions from one track to the next. Sensors with the same model can share one."""

    def __init__(self, observer: Observer[Any]) -> None:
        self.observer, self.system = observer, observer.system
        system = self.system
        self.longest_step = GAP_PERIODS * observer.period
        self._state_count = len(system.states)
        self._unit_covariance = np.eye(len(system.offsets))
        self._belief_size = packed_size(system)
        wanders = (np.arange(system.size) >= self._state_count) & (system.drift_variance > 0)
        self._jump = (
            np.diag(wanders * system.initial_sd**2) if observer.has_covariance and wanders.any() else None
        )
        if observer.has_covariance:
            self._report = self._covariance_report(corrected=False)
            self._corrected_report = self._covariance_report(corrected=True)
        else:
            self._laws, self._report = (
                (system.kernel(system.laws)),
                (self._plain_report()),
            )
        count, readings = len(system.published), len(system.measurements)
        self._cuts = np.cumsum([count, count, len(system.conditions), readings]).tolist()

    @property
    def kalman(self) -> ExtendedKalmanFilter:
        system, observer = self.system, self.observer
        return system.shared("ekf", lambda: ExtendedKalmanFilter(system, observer.settings, observer.period))

    def start(self, time: float, inputs: Array, measurements: Array, parameters: Array) -> tuple[Track, Step]:
        tick = Tick(0.0, inputs, inputs, measurements, parameters)
        memory = self.observer.start(first_belief(self.system, inputs, parameters, measurements), tick)
        step = self.observer.step(memory, tick)
        return Track(time, step.memory, inputs, parameters, step.rates), step

    def advance(self, track: Track, time: float, inputs: Array, measurements: Array) -> tuple[Track, Step]:
        dt, memory = time - track.time, track.memory
        parameters, corrections = track.parameters, track.corrections
        tick = _tick((dt, track.inputs, inputs, measurements, parameters))
        if corrections is not None:
            tick = self._corrected(tick, corrections)
        if dt > self.longest_step:
            memory, tick = self._bridge(memory, tick), tick._replace(dt=0.0, held=tick.inputs)
        step = self.observer.step(memory, tick)
        if self._jump is not None and _exceeds(step, _JUMP_SQUARE):
            step = self._after_jump(memory, tick, self._jump, step)
        return _track((time, step.memory, inputs, parameters, step.rates, corrections)), step

    def report(self, track: Track) -> Report:
        """Raises `DivergenceError` if a state is not finite."""
        memory, (a, b, c, d) = track.memory, self._cuts
        if track.corrections is not None:
            numbers = self._corrected_numbers(track, track.corrections).tolist()
        elif self.observer.has_covariance:
            # Spelled out, since calling the kernel would take longer than its mathematics.
            (belief, inputs, parameters), evaluate, result = self._report.buffers.views
            belief[:], inputs[:], parameters[:] = memory[: len(belief)], track.inputs, track.parameters
            evaluate()
            numbers = result.tolist()
        else:
            numbers = self._plain_numbers(memory, track.inputs, track.parameters, track.rates).tolist()
        values = numbers[:a]
        if not math.isfinite(sum(values)):
            for name, value in zip(self.system.names, values, strict=False):
                if not math.isfinite(value):
                    raise DivergenceError(f"{name} is no longer a number")
        if (extra := self.observer.adjustments(memory)) is not None:
            values = (values + extra).tolist()
        return _report((values, numbers[a:b], numbers[b:c], numbers[c:d], numbers[d:]))

    def check_parameters(self, track: Track) -> None:
        """Raises `DivergenceError` if a learned parameter has been thrown too far to find its way back."""
        system, learned = self.system, slice(self._state_count, self.system.size)
        distance = np.abs(track.memory[learned] - system.nominal_state[learned]) / system.scale[learned]
        if (distance > _RUNAWAY_SDS).any():
            raise DivergenceError(f"{system.drifting[distance.argmax()].name} has run away")

    def tick_of(self, track: Track) -> Tick:
        """The corrected inputs and parameters at a track's time; `measurements` holds their corrections."""
        tick = Tick(
            0.0, track.inputs, track.inputs, np.zeros(len(self.system.measurements)), track.parameters
        )
        return tick if track.corrections is None else self._corrected(tick, track.corrections)

    def offset_covariance(self, track: Track) -> Array:
        if track.corrections is None:
            return self._unit_covariance
        kept = math.exp(-2 * (track.time - track.corrections.time) / _OFFSET_LIFETIME)
        return kept * track.corrections.offset_covariance + (1 - kept) * self._unit_covariance

    def _plain_numbers(self, memory: Array, inputs: Array, parameters: Array, rates: Array | None) -> Array:
        x = memory[: self.system.size]
        return self._report(
            x, inputs, parameters, self._laws(x, inputs, parameters) if rates is None else rates
        )

    def _corrected_numbers(self, track: Track, corrections: Corrections) -> Array:
        system, tick, (a, b, c, d) = self.system, self.tick_of(track), self._cuts
        memory, states, givens = track.memory.copy(), slice(self._state_count), (tick.inputs, tick.parameters)
        shifted = memory[states] + corrections.bias[states]
        memory[states] = np.minimum(np.maximum(shifted, system.lower[states]), system.upper[states])
        if self.observer.has_covariance:
            offsets = self.offset_covariance(track).ravel()
            result = self._corrected_report(memory[: self._belief_size], *givens, offsets)
            if corrections.bias[states].any():
                # Nobody knows whether what follows from a biased state shares its bias.
                moved = result[:a] - self._report(track.memory[: self._belief_size], *givens)[:a]
                moved[states] = 0
                result[a:b] = np.hypot(result[a:b], moved / 2)
        else:
            result = self._plain_numbers(memory, *givens, track.rates)
        result[self._state_count : a] += corrections.bias[self._state_count :]
        result[a:b] = np.sqrt(result[a:b] ** 2 + corrections.bias_variance)
        result[c:d] -= tick.measurements
        return result

    def _corrected(self, tick: Tick, corrections: Corrections) -> Tick:
        shift = self.system.offset_map @ corrections.offsets
        a, b = len(tick.inputs), len(tick.inputs) + len(tick.parameters)
        return Tick(
            tick.dt,
            tick.held + shift[:a],
            tick.inputs + shift[:a],
            tick.measurements + shift[b:],
            tick.parameters + shift[a:b],
        )

    def _after_jump(self, memory: Array, tick: Tick, jump: Array, surprised: Step) -> Step:
        """Redo a step with the drifting parameters as uncertain as at the start, if that explains it.

        Otherwise the gain would share a jump out among the hidden states, which are slow to give it back.
        """
        belief = unpack(self.system, memory)
        then = tick._replace(dt=0.0, inputs=tick.held, measurements=np.full_like(tick.measurements, np.nan))
        step = self.observer.step(
            self.observer.start(belief._replace(covariance=belief.covariance + jump), then), tick
        )
        return (
            surprised if _exceeds(step, _EXPLAINED_SQUARE) else step._replace(variances=surprised.variances)
        )

    def _bridge(self, memory: Array, tick: Tick) -> Array:
        """Coast through a gap on the last inputs, then own up to not knowing what they really did."""
        observer, system = self.observer, self.system
        pieces = min(_MOST_GAP_STEPS, math.ceil(tick.dt / observer.period))
        coast = Tick(
            tick.dt / pieces, tick.held, tick.held, np.full_like(tick.measurements, np.nan), tick.parameters
        )
        if not observer.has_covariance:
            for _ in range(pieces):
                memory = observer.step(memory, coast).memory
            return memory
        kalman, belief = self.kalman, unpack(system, memory)
        fresh = system.start(tick.inputs, tick.parameters, tick.measurements)
        # An error that has grown for weeks would only wreck the linearisation.
        ceiling = np.maximum(belief.covariance.diagonal(), 4 * system.scale**2)
        for _ in range(pieces):
            belief = kalman.predict(belief, coast)
            shrink = np.sqrt(ceiling / np.maximum(belief.covariance.diagonal(), ceiling))
            belief = belief._replace(covariance=belief.covariance * np.outer(shrink, shrink))
        x, covariance, sensitivity = (part.copy() for part in belief)
        doubt = min(1.0, tick.dt / (_GAP_FORGETS_PERIODS * observer.period))
        states = slice(self._state_count)
        covariance[states, states] += doubt * fresh.covariance[states, states]
        for state, row in system.measured_states.items():
            if not math.isnan(reading := tick.measurements[row]):
                # Otherwise the filter would blame the parameters for all that happened unseen.
                x[state], covariance[state, :], covariance[:, state] = reading, 0, 0
                covariance[state, state] = max(system.scale[state], 10 * system.nominal_noise[row]) ** 2
        return observer.start(Belief(x, covariance, sensitivity), tick._replace(dt=0.0))

    def _covariance_report(self, *, corrected: bool) -> Kernel:
        """Until a sample has `corrected` them the offsets are independent, which saves most of the work."""
        system = self.system
        n, count = system.size, len(system.offsets)
        covariance, sensitivity = ca.SX.sym("P", n, n), ca.SX.sym("S", n, count)
        offset_covariance = ca.SX.sym("offsets", count, count) if corrected else ca.SX.eye(count)

        def from_offsets(formulas: Any) -> Any:
            rows = ca.jacobian(formulas, system.x) @ sensitivity + system.by_offsets(formulas)
            return ca.sum2((rows @ offset_covariance) * rows)

        by_state = ca.jacobian(system.g, system.x)
        variances = ca.sum2((by_state @ covariance) * by_state) + ca.sum2(
            system.by_input_noise(system.g) ** 2
        )
        sds = ca.sqrt(ca.fabs(variances + from_offsets(system.g)))
        return Kernel(
            [flat(system.x, covariance, sensitivity), system.u, system.p, *[offset_covariance] * corrected],
            [
                system.g,
                sds,
                system.close(system.conditions_open),
                system.h,
                from_offsets(system.h - system.y),
            ],
        )

    def _plain_report(self) -> Kernel:
        system = self.system
        no_sds = ca.SX(np.full(len(system.published), np.nan))
        accuracies = flat(*(each.accuracy**2 for each in system.measurements))
        return Kernel(
            [system.x, system.u, system.p, system.r],
            [system.g_open, no_sds, system.conditions_open, system.h_open, accuracies],
        )


def _exceeds(step: Step, square: float) -> bool:
    assert step.variances is not None
    variances = step.variances.tolist()
    for row, innovation in enumerate(step.innovations.tolist()):
        if innovation * innovation > square * variances[row]:
            return True
    return False
