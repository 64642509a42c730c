"""Alvarez's geometric estimator (Fernández Zavala, 1996): a few innovated states, tuned like a control loop.

    dx/dt = f(x, u) + O^-1 (k_1 e, ..., k_n e + w)        dw/dt = k_(n+1) e        e = y - h(x)

O holds the slopes of each reading and of its first n - 1 derivatives by the innovated states; the others
follow the model. The gains are the sampled equivalents of the k, so a late reading cannot upset them.
"""

import json
import math

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, untracked
from softgauge_estimators.observers.cross_check import CrossCheckSettings
from softgauge_estimators.observers.fixed_gain.geometric_structure import (
    Design,
    Designer,
    GeometricTuning,
    innovated,
    integral_push,
    integrates,
    observability,
    visibility,
)
from softgauge_estimators.observers.numerics.integrator_chain import chain_gains
from softgauge_estimators.observers.numerics.linearization import Jacobians, Lineariser, positions, slices
from softgauge_estimators.settings import Duration

_PLAUSIBLE_SDS = 3
_HELD_FOR = 10
"""Time constants."""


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


class Geometric(Observer[GeometricSettings]):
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
        self._integrator, self._linearise = Integrator(system), Lineariser(system)
        self.unknown = untracked(system, [system.names[entry] for entry in innovated(self.design)])
        # A parameter is often an exponent, so one wild reading must not throw it far.
        self._largest = np.where(np.arange(system.size) < len(system.states), np.inf, system.scale)
        self._parts = slices(system.size, system.size, len(system.inputs), *[len(system.measurements)] * 2)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return np.concatenate([belief.x, 0 * belief.x, tick.inputs, np.zeros(2 * len(tick.measurements))])

    def step(self, memory: Array, tick: Tick) -> Step:
        system, tuning = self.system, self.tuning
        x, push, smooth, integrals, ages = (memory[part].copy() for part in self._parts)
        x = self._integrator.advance(x, tick.held, tick.parameters, tick.dt, push)
        slopes = self._linearise(x, tick.inputs, tick.parameters)
        innovations, variances = tick.measurements - slopes.predictions, slopes.noise**2
        if self.settings.input_smoothing:
            smooth -= math.expm1(-tick.dt / self.settings.input_smoothing) * (tick.inputs - smooth)
            slopes = self._linearise(x, smooth, tick.parameters)
        ages += tick.dt
        design = self._through_the_gate(slopes)
        # Without readings an integral would drive its state away, so it is held for a while only.
        integrals[ages > _HELD_FOR * tuning.time_constant] = 0
        errors, changes, increments = np.nan_to_num(innovations), [], {}
        for row, chain in design.items():
            integrating = chain == self.design[row] and integrates(system, chain, tuning)
            gains = chain_gains(len(chain) + integrating, tuning.time_constant, tuning.damping, ages[row])
            variances[row] /= max(1 - gains[0], 0.1)
            changes += list(gains[: len(chain)] * errors[row])
            if integrating:
                increments[row] = gains[-1] * errors[row]
        if design:
            entries = innovated(design)
            change = np.linalg.solve(observability(design, slopes), changes)
            x[entries] += np.clip(change, -self._largest[entries], self._largest[entries])
        if design != self.design:
            self._recall(x, design, tick.dt)
        bounded, push[:] = np.minimum(np.maximum(x, system.lower), system.upper), 0
        for row, increment in increments.items():
            if all(bounded[entry] == x[entry] for entry in design[row]):  # or the integral would wind up
                integrals[row] += increment
            push[list(design[row])] = integrals[row] * integral_push(row, design[row], slopes)
        ages[~np.isnan(innovations)] = 0
        memory = np.concatenate([bounded, push, smooth, integrals, ages])
        return Step(memory, innovations, variances, problem=self._shut_out(design))

    def settling_time(self) -> float:
        return 3 / self._decay

    def _through_the_gate(self, slopes: Jacobians) -> Design:
        """The design with its chains cut back until all that they correct can be seen."""
        design = dict(self.design)
        while design:
            matrix = visibility(self.system, design, slopes, self.tuning.time_constant)
            _, sizes, directions = np.linalg.svd(matrix)
            if sizes[-1] >= max(self.tuning.gate, 1e-9):
                break
            hidden = innovated(design)[np.abs(directions[-1]).argmax()]
            row = next(row for row, chain in design.items() if hidden in chain)
            design[row] = design[row][:-1]
            if not design[row]:
                del design[row]
        return design

    def _recall(self, x: Array, design: Design, dt: float) -> None:
        """A parameter that has strayed far may be what holds the gate closed, so it is drawn back."""
        system, share = self.system, -math.expm1(-dt / self.tuning.time_constant)
        for entry in set(innovated(self.design)) - set(innovated(design)):
            away, allowed = x[entry] - system.nominal_state[entry], _PLAUSIBLE_SDS * self._largest[entry]
            x[entry] -= share * (away - min(max(away, -allowed), allowed))

    def _shut_out(self, design: Design) -> str | None:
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
