"""Alvarez's geometric estimator (Fernández Zavala, 1996): a few innovated states, tuned like a control loop.

    dx/dt = f(x, u) + O^-1 (k_1 e, ..., k_n e + w)        dw/dt = k_(n+1) e        e = y - h(x)

O holds the slopes of each reading and of its first n - 1 derivatives by the innovated states; the others
follow the model. The gains are the sampled equivalents of the k, so a late reading cannot upset them.
"""

import json
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, Kernel, flat, within
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Step, Tick, untracked
from softgauge_estimators.observers.compiled import CompiledObserver
from softgauge_estimators.observers.cross_check import CrossCheckSettings
from softgauge_estimators.observers.fixed_gain.geometric_structure import (
    Design,
    Designer,
    GeometricTuning,
    innovated,
    integral_push,
    integrates,
    state_changes,
    visibility,
)
from softgauge_estimators.observers.kalman.transition import dynamics
from softgauge_estimators.observers.numerics.formulas import any_of, at_point, split, where
from softgauge_estimators.observers.numerics.integrator_chain import chain_gains
from softgauge_estimators.observers.numerics.linearization import (
    Jacobians,
    finite,
    positions,
)
from softgauge_estimators.observers.numerics.measurements import measurements
from softgauge_estimators.settings import Duration

_PLAUSIBLE_SDS = 3
_INTEGRAL_HOLD_TIME_CONSTANTS = 10
_SMALLEST_GATE = 1e-9
_CACHED_DESIGNS = 64


class GeometricSettings(CrossCheckSettings):
    innovate: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """For a measurement, the states or drifting parameters that it corrects, nearest first."""
    time_constant: Duration | None = None
    damping: PositiveFloat = 0.9
    integral: bool = True
    """Remove a lasting difference between a reading and its prediction."""
    gate: NonNegativeFloat = 0.5
    """A state is corrected while its initial sd moves a reading by this many noise sds per time constant."""
    input_smoothing: Duration | None = None
    """Smooths the inputs from which the gain is worked out, so that their noise cannot work the gate."""


class Geometric(CompiledObserver[GeometricSettings]):
    """Its memory: x, the integrals' push on it, the filtered inputs, and each reading's integral and age."""

    settings_type = GeometricSettings

    def __init__(self, system: System, settings: GeometricSettings, period: float) -> None:
        super().__init__(system, settings, period)
        designer = Designer(system, period)
        tuning = GeometricTuning(
            settings.time_constant or designer.longest_time_constant(),
            settings.damping,
            settings.integral,
            settings.gate,
        )
        chosen = self._chosen()
        self.design = chosen or designer.propose(tuning)
        self.tuning = tuning._replace(
            time_constant=settings.time_constant or designer.time_constant(self.design, settings.gate)
        )
        if objection := designer.objection(self.design, self.tuning):
            raise ModelError(objection + self._alternative(designer, tuning))
        self._decay = designer.decay(self.design, self.tuning)
        self._integrator = Integrator(system)
        self.unknown = untracked(system, [system.names[entry] for entry in innovated(self.design)])
        # A parameter is often an exponent, so one wild reading must not throw it far.
        self._largest = np.where(np.arange(system.size) < len(system.states), np.inf, system.scale)
        self._sizes = system.size, system.size, len(system.inputs), *[len(system.measurements)] * 2
        self.memory_size = sum(self._sizes)
        self._corrector = lru_cache(_CACHED_DESIGNS)(self._build_corrector)
        self._gate_problem = lru_cache(_CACHED_DESIGNS)(self._describe_gate)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return np.concatenate([belief.x, 0 * belief.x, tick.inputs, np.zeros(2 * len(tick.measurements))])

    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        """The results end with the length of each chain that passed the gate."""
        x, push, *_ = split(memory, *self._sizes)
        end = self._integrator.write(writer, x, tick.held, tick.parameters, tick.dt, push)
        operands = [end, memory, tick.dt, tick.inputs, tick.parameters, tick.measurements]
        results, is_doubtful = writer.apply(self._with_open_gate, *operands)
        writer.rarely(is_doubtful, lambda: writer.python(self._with_gate, results, *operands))
        count = len(self.system.measurements)
        return split(results, self.memory_size, count, count, len(self.design))

    def _general_step(self, memory: Array, tick: Tick) -> Step:
        results = self._routine(memory, *tick)
        return self._as_step(results, None, self._gate_problem(tuple(results[-len(self.design) :].tolist())))

    def _with_open_gate(self, *operands: Any) -> list[Any]:
        """The results for the whole design, and whether its gate may be closed."""
        matrix = visibility(self.system, self.design, self._slopes(*operands), self.tuning.time_constant)
        gram = ca.densify(matrix @ matrix.T)
        # All singular values exceed the gate if this is positive definite, with a margin for rounding.
        margins = max(self.tuning.gate, _SMALLEST_GATE) ** 2 + 1e-10 * ca.diag(gram)
        pivots = ca.ldl(ca.triu2symm(ca.triu(gram - ca.diag(margins))), False)[0]
        return [self._correct(self.design, *operands), any_of(ca.logic_not(pivots > 0))]

    def _with_gate(self, results: Array, *operands: Array) -> None:
        arguments = [each[:, 0] for each in operands]
        design = self._through_the_gate(self._visibility.parts(*arguments)[0])
        results[:, 0] = self._corrector(tuple(design.items()))(*arguments)

    @cached_property
    def _visibility(self) -> Kernel:
        slopes = self._slopes(*(symbols := self._symbols()))
        return Kernel(symbols, [visibility(self.system, self.design, slopes, self.tuning.time_constant)])

    def _build_corrector(self, chains: tuple[tuple[int, tuple[int, ...]], ...]) -> Kernel:
        symbols = self._symbols()
        return Kernel(symbols, [self._correct(dict(chains), *symbols)])

    def _symbols(self) -> list[Any]:
        system = self.system
        return [
            system.x,
            ca.SX.sym("memory", self.memory_size),
            ca.SX.sym("dt"),
            system.u,
            system.p,
            system.y,
        ]

    def _smoothed(self, memory: Any, dt: Any, u: Any) -> Any:
        smooth, lag = split(memory, *self._sizes)[2], self.settings.input_smoothing
        return smooth - ca.expm1(-dt / lag) * (u - smooth) if lag else smooth

    def _slopes(self, end: Any, memory: Any, dt: Any, u: Any, p: Any, y: Any) -> Jacobians:
        """Symbolic, and without predictions."""
        system, read = self.system, measurements(self.system)
        u = self._smoothed(memory, dt, u) if self.settings.input_smoothing else u
        formulas = [dynamics(system)[0], read.H, ca.SX(0, 1), ca.sqrt(read.R)]
        return Jacobians(*at_point(system, formulas, self._integrator.clipped(end), u, p))

    def _correct(self, design: Design, end: Any, memory: Any, dt: Any, u: Any, p: Any, y: Any) -> Any:
        """The results of a step in which this part of the design passed the gate, as one column."""
        system, tuning, slopes = self.system, self.tuning, self._slopes(end, memory, dt, u, p, y)
        *_, integrals, ages = split(memory, *self._sizes)
        x, ages = self._integrator.clipped(end), ages + dt
        read = measurements(system).at(system, x, u, p, y)
        # Without readings an integral would drive its state away, so it is held for a while only.
        integrals = where(ages > _INTEGRAL_HOLD_TIME_CONSTANTS * tuning.time_constant, 0, integrals)
        errors, variances, changes, increments = read.errors(), read.R, [], {}
        for row, chain in design.items():
            integrating = chain == self.design[row] and integrates(system, chain, tuning)
            gains = chain_gains(len(chain) + integrating, tuning.time_constant, tuning.damping, ages[row])
            variances[row] /= ca.fmax(1 - gains[0], 0.1)
            changes.append(gains[: len(chain)] * errors[row])
            if integrating:
                increments[row] = gains[-1] * errors[row]
        if entries := innovated(design):
            change = state_changes(system, design, slopes, tuning.time_constant, flat(*changes))
            x[entries] += within(change, -self._largest[entries], self._largest[entries])
        # A parameter that has strayed far may be what holds the gate closed, so it is drawn back.
        for entry in set(innovated(self.design)) - set(entries):
            away, allowed = x[entry] - system.nominal_state[entry], _PLAUSIBLE_SDS * self._largest[entry]
            x[entry] += ca.expm1(-dt / tuning.time_constant) * (
                away - ca.fmin(ca.fmax(away, -allowed), allowed)
            )
        bounded, push = self._integrator.clipped(x), ca.SX(system.size, 1)
        for row, increment in increments.items():
            driven = list(design[row])
            at_bound = any_of(bounded[driven] != x[driven])  # where the integral would wind up
            integrals[row] += ca.if_else(at_bound, 0, increment)
            push[driven] = integrals[row] * integral_push(row, design[row], slopes)
        after = [bounded, push, self._smoothed(memory, dt, u), integrals, where(read.present, 0, ages)]
        return flat(*after, read.innovations, variances, *(len(design.get(row, ())) for row in self.design))

    def settling_time(self) -> float:
        return 3 / self._decay

    def _through_the_gate(self, whole: Array) -> Design:
        """The design with its chains cut back until all that they correct can be seen."""
        design, entries = dict(self.design), innovated(self.design)
        while design:
            kept = [entries.index(entry) for entry in innovated(design)]
            matrix = finite(whole[kept][:, kept])
            _, sizes, directions = np.linalg.svd(matrix)
            if sizes[-1] >= max(self.tuning.gate, _SMALLEST_GATE):
                break
            hidden = innovated(design)[np.abs(directions[-1]).argmax()]
            row = next(row for row, chain in design.items() if hidden in chain)
            design[row] = design[row][:-1]
            if not design[row]:
                del design[row]
        return design

    def _describe_gate(self, lengths: tuple[float, ...]) -> str | None:
        chains = zip(self.design.items(), lengths, strict=True)
        design = {row: chain[: int(length)] for (row, chain), length in chains if length}
        if design == self.design or (design and self.system.model.batch):
            return None  # a batch shows some of its states in one phase only
        hidden = [
            self.system.names[entry] for entry in innovated(self.design) if entry not in innovated(design)
        ]
        return f"the readings say too little about {', '.join(hidden)} at present"

    def _chosen(self) -> Design:
        system, design = self.system, {}
        positions("innovate", "measurement", self.settings.innovate, list(system.model.measurements))
        for row, meter in enumerate(system.measurements):
            if names := self.settings.innovate.get(meter.name):
                design[row] = tuple(positions(f"innovate.{meter.name}", "state", names, system.names))
        entries = innovated(design)
        if twice := sorted({system.names[entry] for entry in entries if entries.count(entry) > 1}):
            raise ModelError(f"estimator.innovate: {', '.join(twice)} can be corrected only once")
        if self.settings.innovate and not design:
            raise ModelError("estimator.innovate: it names no state for any measurement that is wired")
        return design

    def _alternative(self, designer: Designer, tuning: GeometricTuning) -> str:
        """The longest start of the user's own chains that works, or else the default design."""
        system, longest = self.system, max(map(len, self.design.values()))
        options: list[Design] = [
            {row: chain[:index] for row, chain in self.design.items()}
            for index in range(min(longest - 1, 2), 0, -1)
        ]
        try:
            options.append(designer.propose(tuning))
        except ModelError:
            return ""
        for design in options:
            for time_constant in (self.tuning.time_constant, designer.time_constant(design, tuning.gate)):
                if not designer.objection(design, tuning._replace(time_constant=time_constant)):
                    chains = ", ".join(
                        f"{system.measurements[row].name} = {json.dumps([system.names[i] for i in chain])}"
                        for row, chain in design.items()
                    )
                    return f"; this would work: innovate = {{ {chains} }}, time_constant = {time_constant:g}"
        return ""
