"""Makes one formula of what was written for a routine, by leaving out its rare branches."""

from collections.abc import Callable
from typing import Any

import casadi as ca


class Inliner:
    """Has those methods of `Writer` that need no loop. The operands are CasADi symbols."""

    def __init__(self, substeps: int) -> None:
        self.substeps = substeps
        """How often the integrator's loop is written out."""
        self.trusted = ca.SX(1)
        """Whether the formula holds: the routine would have entered no rare branch."""

    def apply(self, formula: Callable[..., Any], *operands: Any) -> Any:
        return formula(*operands)

    def column(self, *columns: Any) -> Any:
        return ca.vertcat(*columns)

    def rarely(self, flag: Any, write: Callable[[], object]) -> None:
        self.trusted *= flag == 0
