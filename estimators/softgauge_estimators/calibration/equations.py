"""A system's equations with its numbers left open, in a form that can go to a worker."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.calibration.unknowns import Unknown
from softgauge_estimators.model.kernel import Array, finite_or_zero, flat
from softgauge_estimators.model.system import System


class PassValues(NamedTuple):
    """The numbers for one pass of the filter over a segment."""

    constants: Array
    """The parameters, the drift variances, the inputs' noise, and a factor on the noise of each reading."""
    x: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class FitEquations:
    """Functions of the state, the inputs and a trial's constants."""

    slope: Any
    dynamics: Any
    """The slope's Jacobian, its change per sd of each noisy input, and the drift variances."""
    readings: Any
    """The measurements and then the references: their values, Jacobian and noise variances."""
    measurements: int
    lower: Array
    upper: Array
    scale: Array
    token: str

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        """A copy in another process is the same, so that its routine is built only once there."""
        return isinstance(other, FitEquations) and self.token == other.token


def equations(system: System, references: Sequence[str]) -> FitEquations:
    published = [each.name for each in system.published]
    h = flat(system.h, *(system.g[published.index(name)] for name in references))
    drift = ca.SX.sym("drift", system.size)
    input_noise = ca.SX.sym("input_noise", len(system.inputs))
    factors = ca.SX.sym("factors", h.numel())
    noisy = np.flatnonzero(system.input_noise).tolist()

    def by_input_noise(formulas: Any) -> Any:
        columns = (ca.jacobian(formulas, system.u[index]) * input_noise[index] for index in noisy)
        return finite_or_zero(ca.horzcat(ca.SX(formulas.numel(), 1), *columns))

    def function(name: str, *outputs: Any) -> Any:
        constants = flat(system.p, drift, input_noise, factors)
        return ca.Function(name, [system.x, system.u, constants], outputs, {"cse": True})

    R = (flat(system.noise, np.ones(len(references))) * factors) ** 2 + ca.sum2(by_input_noise(h) ** 2)  # noqa: N806
    return FitEquations(
        function("slope", system.f),
        function(
            "dynamics", finite_or_zero(ca.jacobian(system.f, system.x)), by_input_noise(system.f), drift
        ),
        function("readings", h, finite_or_zero(ca.jacobian(h, system.x)), R),
        len(system.measurements),
        system.lower,
        system.upper,
        system.scale,
        secrets.token_hex(8),
    )


def constants_of(
    system: System,
    references: Sequence[str],
    parameters: Array,
    input_noise: Array,
    values: dict[Unknown, float],
) -> Array:
    """Those of a `PassValues`, with these values of the unknowns in place of the given ones."""
    known = {(each.subject, each.kind): value for each, value in values.items()}
    per_second = 1 / system.model.seconds_per_time_unit
    drifts = zip(system.names, system.drift_variance, strict=True)
    factors = {each.subject: value / each.start for each, value in values.items() if each.kind == "noise"}
    return np.array(
        [
            *(known.get((each.name, "value"), parameters[i]) for i, each in enumerate(system.parameters)),
            *(
                known[name, "drift"] ** 2 * per_second if (name, "drift") in known else q
                for name, q in drifts
            ),
            *(known.get((each.name, "noise"), input_noise[i]) for i, each in enumerate(system.inputs)),
            *(factors.get(each.name, 1.0) for each in system.measurements),
            *(known.get((name, "scatter"), 0.0) for name in references),
        ]
    )


def first_belief(
    system: System, segment: Segment, readings: Array, p: Array, values: dict[Unknown, float], *, alone: bool
) -> tuple[Array, Array]:
    """The state and covariance at which a segment begins.

    `system` is that of the segment's run, and `readings` are its first. If this is the only start in the
    data (`alone`), the fitted value of a drifting parameter is by definition its value there.
    """
    spread = system.initial_sd.copy()
    moves = np.zeros(system.size)

    def start() -> list[Array]:
        return system.start_kernel.parts(segment.inputs[0], p, readings, 1.0, moves)

    taken_over = dict(segment.taken_over)
    for each, value in values.items() if segment.fresh else ():
        if each.kind == "initial":
            taken_over.pop(each.subject, None)
            state = system.names.index(each.subject)
            moves[state] = value - start()[0][state, 0]
            spread[state] = 0.0
        elif each.kind == "value" and each.subject in system.names and (alone or each.per_run):
            spread[system.names.index(each.subject)] = 0.0
    column, root, _ = start()
    x = column[:, 0]
    covariance = (root * spread**2) @ root.T
    parameters = system.model.parameters
    for name, (value, sd) in taken_over.items():
        state = system.names.index(name)
        is_relative = name in parameters and parameters[name].relative
        x[state] = np.log(value / p[list(parameters).index(name)]) if is_relative else value
        covariance[state, state] += (sd / value if is_relative else sd) ** 2
    return np.clip(x, system.lower, system.upper), covariance
