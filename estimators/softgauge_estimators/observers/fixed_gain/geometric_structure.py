"""The structure of a geometric estimator: which reading corrects which states, and whether that can work."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.kernel import flat, is_finite
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.integrator_chain import poles
from softgauge_estimators.observers.numerics.linearization import (
    NEUTRAL,
    Jacobians,
    Lineariser,
    finite,
    influential,
    leading,
    nominal,
    probes,
)

Design = Mapping[int, tuple[int, ...]]
"""For a measurement, the entries of x that it corrects. Their number is its observability index."""

WORST_CONDITION = 300.0
_TIME_CONSTANT_PERIODS = (10, 20, 50, 100, 200)
"""The defaults that are tried."""
_GATE_MARGIN = 4.0


class GeometricTuning(NamedTuple):
    time_constant: float
    damping: float
    integral: bool
    gate: float


def innovated(design: Design) -> list[int]:
    return [entry for entries in design.values() for entry in entries]


def observability(design: Design, slopes: Jacobians) -> Any:
    """The slopes of each reading and of its derivatives by the innovated states; of arrays or of symbols."""
    rows = []
    for row, entries in design.items():
        rows.append(slopes.readings[row : row + 1, :])
        for _ in entries[1:]:
            rows.append(rows[-1] @ slopes.dynamics)
    return _stacked(rows)[:, innovated(design)]


def visibility(system: System, design: Design, slopes: Jacobians, time_constant: float) -> Any:
    """That matrix in noise sds, per initial sd of a state, within one time constant."""
    matrix, weights = observability(design, slopes), _weights(design, slopes, time_constant)
    scaled = _stacked([weight * matrix[row : row + 1, :] for row, weight in enumerate(weights)])
    scaled = scaled @ np.diag(system.scale[innovated(design)])
    return finite(scaled) if isinstance(scaled, np.ndarray) else ca.sparsify(scaled)


def state_changes(
    system: System, design: Design, slopes: Jacobians, time_constant: float, changes: Any
) -> Any:
    """Symbolic: the changes of the innovated states that change the readings and their derivatives so."""
    weighted = flat(*_weights(design, slopes, time_constant)) * changes
    return system.scale[innovated(design)] * ca.solve(
        visibility(system, design, slopes, time_constant), weighted
    )


def _weights(design: Design, slopes: Jacobians, time_constant: float) -> list[Any]:
    return [time_constant**k / slopes.noise[row] for row, each in design.items() for k in range(len(each))]


def _stacked(rows: list[Any]) -> Any:
    return np.vstack(rows) if isinstance(rows[0], np.ndarray) else ca.vertcat(*rows)


def integral_push(row: int, chain: tuple[int, ...], slopes: Jacobians) -> Any:
    """How a unit of a reading's integral drives its own states. It stands for a term that they lack."""
    matrix, last = ca.SX(observability({row: chain}, slopes)), ca.SX(np.eye(len(chain))[-1])
    push = ca.solve(ca.densify(matrix), last)
    return ca.if_else(is_finite(ca.sum1(push)), push, 0)


def integrates(system: System, entries: tuple[int, ...], tuning: GeometricTuning) -> bool:
    """A drifting parameter at the end of a chain is its integral action already."""
    return tuning.integral and entries[-1] < len(system.states)


class Designer:
    """Judges designs at the nominal point, or for a batch at the best of the points that it may pass."""

    def __init__(self, system: System, period: float) -> None:
        self.system, self._period = system, max(period, system.model.period)
        linearise = Lineariser(system)
        self._scale = system.scale.copy()
        for state, row in system.measured_states.items():  # one reading tells a state to within its noise
            self._scale[state] = min(self._scale[state], system.nominal_noise[row])
        self._nominal = linearise(*nominal(system))
        self._points = [self._nominal, *(linearise(*each) for each in probes(system))]

    def condition(self, design: Design) -> float:
        """Of the observability matrix with states in their initial sds and rows of unit length."""
        numbers = []
        for slopes in self._points:
            scaled = observability(design, slopes) * self._scale[innovated(design)]
            lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
            numbers.append(np.linalg.cond(scaled / lengths) if lengths.all() else np.inf)
        return float(np.median(numbers))

    def weakest(self, design: Design, time_constant: float) -> float:
        """The visibility of the direction that is hardest to see."""
        matrices = [visibility(self.system, design, each, time_constant) for each in self._points]
        sizes = np.linalg.svd(matrices, compute_uv=False)[:, -1]
        return float(sizes.max() if self.system.model.batch else np.median(sizes))

    def time_constant(self, design: Design, gate: float) -> float:
        """The shortest default at which every innovated state stands well clear of the noise."""
        choices = [count * self._period for count in _TIME_CONSTANT_PERIODS]
        enough = min(_GATE_MARGIN * gate, 0.9 * max(self.weakest(design, each) for each in choices))
        return next(each for each in choices if self.weakest(design, each) >= enough)

    def objection(self, design: Design, tuning: GeometricTuning) -> str | None:
        if (condition := self.condition(design)) > WORST_CONDITION:
            return (
                f"the design is ill-conditioned: its observability matrix has the condition number "
                f"{condition:.2g}, and the limit is {WORST_CONDITION:g}"
            )
        if (weakest := self.weakest(design, tuning.time_constant)) < tuning.gate:
            return (
                f"the gate of {tuning.gate:g} would stay closed: within a time constant the weakest "
                f"innovated state moves the readings by {weakest:.2g} times their noise "
                f"(condition number {condition:.2g})"
            )
        growth, names = self._slowest(design, tuning)[0]
        if growth > self._neutral and not self.system.model.batch:
            return (
                f"the design is unstable: an error in {names} would grow (condition number {condition:.2g})"
            )
        return None

    def propose(self, tuning: GeometricTuning) -> Design:
        """Index 1 for each reading, then drifting parameters, then states whose error would never fade."""
        system, design = self.system, dict[int, tuple[int, ...]]()
        direct = {row: state for state, row in system.measured_states.items()}
        sizes = np.mean([np.abs(each.readings) * system.scale for each in self._points], axis=0)
        for row in sorted(range(len(system.measurements)), key=lambda row: row not in direct):
            # Of all that a reading depends on, a drifting parameter is the likeliest to be wrong.
            order = sorted(np.flatnonzero(sizes[row]), key=lambda i: (i < len(system.states), -sizes[row, i]))
            options = ({**design, row: (int(entry),)} for entry in order if entry not in innovated(design))
            design = next((each for each in options if self._usable(each, tuning)), design)
        if not design:
            raise ModelError("no measurement depends clearly on a state")
        for entry in range(len(system.states), system.size):
            options = (
                each for each in self._extended(design, [entry], tuning) if not self._grows(each, tuning)
            )
            design = max(options, key=lambda each: self.weakest(each, tuning.time_constant), default=design)
        while lasting := self._lasting(design, tuning):
            longer = self._extended(design, list(range(len(system.states))), tuning)
            options = (each for each in longer if self._lasting(each, tuning) < lasting)
            if not (best := min(options, key=self.condition, default=None)):
                break
            design = best
        return design

    def longest_time_constant(self) -> float:
        return _TIME_CONSTANT_PERIODS[-1] * self._period

    @property
    def _neutral(self) -> float:
        return NEUTRAL / self._period

    def _usable(self, design: Design, tuning: GeometricTuning) -> bool:
        clear = self.weakest(design, tuning.time_constant) >= max(2 * tuning.gate, 1e-9)
        return clear and self.condition(design) <= WORST_CONDITION / 10

    def _extended(
        self, design: Design, entries: list[int], tuning: GeometricTuning
    ) -> Iterator[dict[int, tuple[int, ...]]]:
        for row, chain in design.items():
            for entry in entries:
                free = entry not in innovated(design) and chain[-1] < len(self.system.states)
                if free and self._usable(longer := {**design, row: (*chain, entry)}, tuning):
                    yield longer

    def _grows(self, design: Design, tuning: GeometricTuning) -> bool:
        return self._lasting(design, tuning) > self._lasting({r: c[:1] for r, c in design.items()}, tuning)

    def _lasting(self, design: Design, tuning: GeometricTuning) -> int:
        tuning = tuning._replace(time_constant=self.time_constant(design, tuning.gate))
        return sum(growth > -self._neutral for growth, _ in self._slowest(design, tuning))

    def decay(self, design: Design, tuning: GeometricTuning) -> float:
        """How fast the slowest error that fades at all does so, in 1/s."""
        rates = [-growth for growth, _ in self._slowest(design, tuning) if growth < -self._neutral]
        return min(rates, default=1 / tuning.time_constant)

    def _slowest(self, design: Design, tuning: GeometricTuning) -> list[tuple[float, str]]:
        """The growth rate of each mode of the linearised error, slowest first, with its main states."""
        system, corrected = self.system, innovated(design)
        slopes = self._nominal
        if np.linalg.svd(visibility(system, design, slopes, tuning.time_constant))[1][-1] < 1e-6:
            slopes = self._points[1]
        entries = sorted({*influential(system, range(len(system.states))), *corrected})
        inverse = np.zeros((system.size, len(corrected)))
        inverse[corrected] = np.linalg.pinv(observability(design, slopes), rcond=0)
        size = system.size + len(design)
        loop, kept, first = np.zeros((size, size)), list(entries), 0
        loop[: system.size, : system.size] = slopes.dynamics
        for extra, (row, chain) in enumerate(design.items(), system.size):
            order = len(chain) + integrates(system, chain, tuning)
            gains = np.poly(poles(order, tuning.time_constant, tuning.damping)).real[1:]
            columns, first = inverse[:, first : first + len(chain)], first + len(chain)
            loop[: system.size, : system.size] -= np.outer(
                columns @ gains[: len(chain)], slopes.readings[row]
            )
            if order > len(chain):
                loop[list(chain), extra] = ca.evalf(integral_push(row, chain, slopes)).full()[:, 0]
                loop[extra, : system.size] = -gains[-1] * slopes.readings[row]
                kept.append(extra)
        values, vectors = np.linalg.eig(loop[np.ix_(kept, kept)])
        directions = vectors[: len(entries)].T / system.scale[entries]
        return sorted(
            ((v.real, leading(system, entries, d)) for v, d in zip(values, directions, strict=True)),
            reverse=True,
        )
