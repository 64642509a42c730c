"""What the balances say without any kinetics (Bastin and Dochain, 1990).

The states obey dx/dt = a(x, u) + K(x, u) r. If the measured states feel every independent rate, then

    dx_b/dt = a_b + A (dx_a/dt - a_a)        A = K_b K_a^+

in which no rate is left. With a constant A, x_b - A x_a are the reaction invariants.
"""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.invariant.state_readings import StateReadings
from softgauge_estimators.observers.numerics.linearization import depends, finite, probes

_RANK_TOLERANCE = 1e-8


def sampled(system: System, formulas: Any) -> Array:
    """A symbolic matrix in x, u and p at every probe."""
    kernel = system.kernel(formulas)
    return finite(np.array([kernel.parts(*point)[0] for point in probes(system)]))


def rank(matrices: Array) -> int:
    """The rank that a matrix has almost everywhere, whatever the units of its rows and columns."""
    if not matrices.size:
        return 0
    for axis in (1, 2, 1):
        sizes = np.abs(matrices).max(axis=axis, keepdims=True)
        matrices = matrices / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(matrices, tol=_RANK_TOLERANCE).max())


def independent(matrices: Array, candidates: Iterable[int]) -> list[int]:
    """The columns, in order, that are no combination of those before them."""
    chosen: list[int] = []
    for column in candidates:
        if rank(matrices[:, :, [*chosen, column]]) > len(chosen):
            chosen.append(column)
    return chosen


def stoichiometry(system: System) -> Any:
    """K: the slope of each balance by each rate."""
    if not system.rates:
        raise ModelError(
            f"model {system.model.name!r} declares no rate: mark its kinetics with model.rate(...)"
        )
    matrix = ca.jacobian(system.f_open[: len(system.states)], system.r)
    for index, each in enumerate(system.rates):
        if ca.depends_on(matrix[:, index], system.r):
            raise ModelError(f"the balances must be linear in the rates, but are not in {each.name!r}")
    return matrix


def left_inverse(matrix: Any, weights: Array, sizes: Array) -> tuple[Any, Any]:
    """Symbolic weighted least squares, and how far each unknown moves for a residual of unit weight.

    `sizes` are the columns' usual weighted lengths. A column that vanishes gives no infinity.
    """
    scaled = ca.DM(np.diag(weights)) @ matrix @ ca.DM(np.diag(1 / sizes))
    identity = ca.SX.eye(len(sizes))
    normal = ca.triu2symm(ca.triu(ca.densify(scaled.T @ scaled + 1e-13 * identity)))
    inverse = ca.ldl_solve(ca.densify(identity), *ca.ldl(normal, False))
    solve = ca.DM(np.diag(1 / sizes)) @ inverse @ scaled.T @ ca.DM(np.diag(weights))
    return solve, ca.sqrt(ca.fabs(ca.diag(inverse))) / sizes


def usual_lengths(matrices: Array, weights: Array) -> Array:
    lengths: Array = np.sqrt(np.mean(np.sum((weights[:, None] * matrices) ** 2, axis=1), axis=0))
    return lengths


class Invariants:
    """Raises `ModelError`, with what else to measure, if the rates cannot be eliminated.

    The uncertain terms are the rates, then the drifting parameters that stand outside them. Such a parameter
    is eliminated too where the measurements allow it, and otherwise keeps its declared value.
    """

    def __init__(self, system: System) -> None:
        count, rates = len(system.states), len(system.rates)
        self.gauges = StateReadings(system)
        self.measured, self.weights = self.gauges.states, self.gauges.weights
        self.hidden = [index for index in range(count) if index not in self.measured]
        self.terms = flat(system.r, system.x[count:, 0])
        balances = system.f_open[:count]
        by_parameter = ca.jacobian(balances, self.terms[rates:, 0])
        matrix = ca.horzcat(stoichiometry(system), by_parameter)
        self.samples = sampled(system, system.close(matrix))
        self.basis = independent(self.samples, range(rates))
        """Independent terms that can stand in for all that are eliminated."""
        if not self.basis:
            raise ModelError(f"no rate of model {system.model.name!r} appears in a balance")
        if not self._cancels(self.basis, self.measured):
            raise ModelError(self._shortfall(system))
        for term in range(rates, self.terms.numel()):
            linear = not depends(flat(matrix), self.terms[term]).any()
            if linear and self._cancels([*self.basis, term], self.measured):
                self.basis.append(term)

        matrix = matrix[:, self.basis]
        sizes = usual_lengths(self.samples[:, self.measured][:, :, self.basis], self.weights)
        transfer = matrix[self.hidden, :] @ left_inverse(matrix[self.measured, :], self.weights, sizes)[0]
        values = sampled(system, transfer)
        allowed = 1e-7 * np.outer(system.scale[self.hidden], self.weights) + 1e-7 * np.abs(values[0])
        if np.all(np.abs(values - values[0]) <= allowed):
            # A stays what it is even where K vanishes, as it does with the biomass of a washed-out reactor.
            x, u, _ = probes(system)[0]
            transfer = ca.substitute(transfer, flat(system.x, system.u), ca.SX(np.concatenate([x, u])))
        self.transfer = transfer
        """A"""
        known = ca.substitute(balances, system.r, ca.SX.zeros(rates))
        self.drift = known[self.hidden, 0] - transfer @ known[self.measured, 0]
        """a_b - A a_a"""

    def unidentifiable(self, system: System) -> list[str]:
        """The published variables that depend on how the effect of dependent rates is shared among them."""
        count = len(system.rates)
        effects = self.samples[:, :, :count]
        slopes = sampled(system, system.close(ca.jacobian(system.g_open, system.r)))
        return [
            each.name
            for index, each in enumerate(system.published)
            if slopes[:, index].any() and rank(np.hstack([effects, slopes[:, [index]]])) > rank(effects)
        ]

    def _cancels(self, terms: list[int], states: list[int]) -> bool:
        return rank(self.samples[:, states][:, :, terms]) == len(terms)

    def _shortfall(self, system: System) -> str:
        def names(states: Iterable[int]) -> str:
            return ", ".join(system.names[state] for state in states) or "none"

        rows = independent(self.samples[:, :, self.basis].transpose(0, 2, 1), [*self.measured, *self.hidden])
        more = [state for state in rows if state in self.hidden]
        return (
            f"the model has {len(self.basis)} independent rates, but its directly measured states "
            f"({names(self.measured)}) reveal only {len(self.basis) - len(more)}; "
            f"measure {names(more)} as well"
        )
