"""The simulator's work on many rows, each as one loop in machine code."""

from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System
from softgauge_estimators.native.fold import STAGES_PER_ROW, Fold, FoldCursor, Stage, StateLayout
from softgauge_estimators.native.inliner import Inliner


class RowFormulas:
    """Evaluates formulas in x, u and p at every row of a block."""

    def __init__(self, system: System, formulas: Any) -> None:
        point = flat(system.x, system.u, system.p)
        layout = StateLayout({"point": np.zeros(point.numel()), "values": np.zeros(formulas.numel())})
        fold = Fold(layout, [Stage({"values": ca.substitute(formulas, point, layout.symbols.point)})])
        self._cursor = FoldCursor(
            fold, layout.initial.copy(), range(1), layout.spans["point"], layout.spans["values"]
        )
        self._count = formulas.numel()

    def __call__(self, x: Array, u: Array, p: Array) -> Array:
        values = np.empty((len(x), self._count))
        self._cursor.load(np.ascontiguousarray(np.hstack([x, u, p])), values)
        self._cursor.start()
        return values


class SingleSteps:
    """Integrates with held inputs for as long as `advance` would take one Runge-Kutta step a period."""

    def __init__(self, integrator: Integrator, period: float) -> None:
        system = integrator.system
        layout = StateLayout(
            {"x": system.nominal_state, "u": system.nominal_inputs, "p": system.nominal_parameters}
        )
        symbols = layout.symbols
        inliner = Inliner(substeps=1)
        end = integrator.clipped(integrator.write(inliner, symbols.x, symbols.u, symbols.p, period))
        fold = Fold(layout, [Stage({"x": end}, event=1 - inliner.trusted)])
        self._state = layout.initial.copy()
        self._point = layout.between("x", "p")
        self._cursor = FoldCursor(fold, self._state, range(1), slice(0, 0), layout.spans["x"])

    def __call__(self, x: Array, u: Array, p: Array, periods: int) -> Array:
        """`x`, and then the state after each period. It ends early at a period that needs more."""
        self._state[self._point] = np.concatenate([x, u, p])
        states = np.empty((periods + 1, len(x)))
        states[0] = x
        self._cursor.load(np.empty((periods, 0)), states[1:])
        return states[: self._cursor.start() // STAGES_PER_ROW + 1]
