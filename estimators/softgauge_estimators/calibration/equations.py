"""A system's equations with the unknowns in place of its numbers, in a form that can go to a worker."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.calibration.unknowns import Unknown
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System


@dataclass(frozen=True, eq=False)
class FitEquations:
    """Functions of the state, the inputs, the parameters that are given, and the unknowns."""

    dynamics: Any
    """The slope, its Jacobian, its change per sd of each noisy input, and the drift variances."""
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
        """A copy in another process is the same, so that its kernels are built only once there."""
        return isinstance(other, FitEquations) and self.token == other.token


def equations(
    system: System, unknowns: Sequence[Unknown], references: Sequence[str], input_noise: Array
) -> FitEquations:
    w = ca.SX.sym("unknowns", len(unknowns))
    symbols = {(each.subject, each.kind): w[index] for index, each in enumerate(unknowns)}
    per_second = 1 / system.model.seconds_per_time_unit
    drift = [
        symbols[name, "drift"] ** 2 * per_second if (name, "drift") in symbols else variance
        for name, variance in zip(system.names, system.drift_variance, strict=True)
    ]

    def by_input_noise(formulas: Any) -> Any:
        columns = [
            ca.jacobian(formulas, system.u[index]) * symbols.get((each.name, "noise"), input_noise[index])
            for index, each in enumerate(system.inputs)
            if each.noise
        ]
        return ca.horzcat(ca.SX(formulas.numel(), 0), *columns)

    published = [each.name for each in system.published]
    seen = flat(system.h, *(system.g[published.index(name)] for name in references))
    noise = [symbols.get((each.name, "noise"), system.noise[i]) for i, each in enumerate(system.measurements)]
    noise += [symbols.get((name, "scatter"), 0) for name in references]
    variances = flat(*noise) ** 2 + ca.sum2(by_input_noise(seen) ** 2)

    def function(name: str, *outputs: Any) -> Any:
        filled = ca.substitute(list(outputs), [system.p], [_parameters(system, unknowns, w, system.p)])
        return ca.Function(name, [system.x, system.u, system.p, w], filled)

    jacobian, forcing = _finite(ca.jacobian(system.f, system.x)), _finite(by_input_noise(system.f))
    return FitEquations(
        function("dynamics", system.f, jacobian, forcing, flat(*drift)),
        function("readings", seen, _finite(ca.jacobian(seen, system.x)), variances),
        len(system.measurements),
        system.lower,
        system.upper,
        system.scale,
        secrets.token_hex(8),
    )


def beginning(
    system: System, unknowns: Sequence[Unknown], passage: Segment, readings: Array, alone: bool
) -> Any:
    """A function from the unknowns to the first state and covariance of a passage, and their derivatives.

    `system` is that of the passage's run, and `readings` are its first. If this is the only start in the
    data (`alone`), the fitted value of a drifting parameter is by definition its value there.
    """
    w = ca.SX.sym("unknowns", len(unknowns))
    n, p = system.size, _parameters(system, unknowns, w, passage.parameters)
    spread, scatter = system.initial_sd.copy(), ca.SX.zeros(n)

    def start() -> Any:
        return system.start_kernel.function(flat(passage.inputs[0], p, readings, np.ones(n), scatter))

    taken_over = dict(passage.taken_over)
    for index, each in enumerate(unknowns if passage.fresh else ()):
        if each.kind == "initial":
            taken_over.pop(each.subject, None)
            state = system.names.index(each.subject)
            scatter[state], spread[state] = w[index] - start()[state], 0.0
        elif each.kind == "value" and each.subject in system.names and (alone or each.per_run):
            spread[system.names.index(each.subject)] = 0.0
    x, root = start()[:n], ca.reshape(start()[n : n + n * n], n, n).T @ ca.diag(ca.DM(spread))
    covariance = root @ root.T
    for state, name in enumerate(system.names):
        if name in taken_over:
            value, sd = taken_over[name]
            if name in system.model.parameters and system.model.parameters[name].relative:
                value, sd = ca.log(value / p[list(system.model.parameters).index(name)]), sd / value
            x[state], covariance[state, state] = value, covariance[state, state] + sd**2
    belief = flat(ca.fmin(ca.fmax(x, system.lower), system.upper), covariance)
    return ca.Function("beginning", [w], [ca.densify(ca.horzcat(belief, ca.jacobian(belief, w)).T)])


def _parameters(system: System, unknowns: Sequence[Unknown], w: Any, given: Any) -> Any:
    fitted = {each.subject: w[index] for index, each in enumerate(unknowns) if each.kind == "value"}
    return flat(*(fitted.get(each.name, given[index]) for index, each in enumerate(system.parameters)))


def _finite(slopes: Any) -> Any:
    """At a kink such as sqrt(0) a slope is infinite; any finite one serves for that step."""
    entries = [ca.if_else(ca.fabs(entry) < np.inf, entry, 0) for entry in slopes.nonzeros()]
    return ca.SX(slopes.sparsity(), flat(*entries))
