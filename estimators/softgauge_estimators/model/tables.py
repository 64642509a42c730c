"""The tables that hold a model's declarations, and the rules for the names in them."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

import casadi as ca

from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.declarations import (
    Bounds,
    Declared,
    Input,
    Measurement,
    Output,
    Parameter,
    Range,
    Rate,
    State,
    Transport,
    closed,
)
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.units import parse_unit, quantity

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_RESERVED = {"time", "quality", "reasons", "alerts", "heartbeat", "batch_running"}
_DeclaredT = TypeVar("_DeclaredT", bound=Declared)


class Tables:
    """What a model has declared so far."""

    def __init__(self, name: str, period: float | str, time_unit: str) -> None:
        self.name = name
        self.period = number_in(period, "s", f"period of model {name!r}")
        if self.period <= 0:
            raise ModelError(f"period of model {name!r} must be more than zero")
        self.time_unit = time_unit
        self.seconds_per_time_unit = number_in(f"1 {time_unit}", "s", f"time_unit of model {name!r}")
        self.states: dict[str, State] = {}
        self.inputs: dict[str, Input] = {}
        self.parameters: dict[str, Parameter] = {}
        self.rates: dict[str, Rate] = {}
        self.measurements: dict[str, Measurement] = {}
        self.outputs: dict[str, Output] = {}
        self.derivatives: dict[str, Expr] = {}
        self.transports: list[Transport] = []

    def declared(self) -> list[Declared]:
        """Every measurement and quantity. A measurement may share its name with what it measures."""
        return [each for table in (self.measurements, *self._tables()) for each in table.values()]

    def _tables(self) -> tuple[Mapping[str, Declared], ...]:
        return self.states, self.inputs, self.parameters, self.rates, self.outputs

    def _declaration_of(self, symbol: Expr) -> Declared | None:
        return next((table[str(symbol.name)] for table in self._tables() if self._owns(table, symbol)), None)

    def _undelayed(self, formula: Expr) -> Expr:
        return next((each.inlet for each in self.transports if each.outlet is formula), formula)

    @staticmethod
    def _owns(table: Mapping[str, Declared], symbol: Expr) -> bool:
        name = getattr(symbol, "name", "")
        return name in table and table[name].symbol is symbol

    def _name_in(self, table: Mapping[str, Declared], symbol: Expr, kind: str) -> str:
        if not self._owns(table, symbol):
            raise ModelError(f"{symbol!r} is not {kind} of model {self.name!r}")
        return str(symbol.name)

    def _check_new(self, name: str, unit: str) -> None:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise ModelError(f"{name!r} is not a valid name: use a letter, then letters, digits and _")
        if name in _RESERVED or name.endswith("_sd") or name.startswith("true_"):
            raise ModelError(f"the name {name!r} is reserved: softgauge uses it in its own output")
        if any(name in table for table in (*self._tables(), self.measurements)):
            raise ModelError(f"the name {name!r} is declared twice in model {self.name!r}")
        try:
            parse_unit(unit)
        except InputError:
            raise ModelError(
                f"unknown unit {unit!r} for {name!r}; define_unit names one of your own"
            ) from None

    def _common(
        self,
        name: str,
        unit: str,
        description: str,
        display_unit: str | None,
        span: Range | None = None,
        bounds: Bounds | None = None,
    ) -> dict[str, Any]:
        self._check_new(name, unit)
        symbol = Expr(ca.SX.sym(name), name)
        return {
            "name": name,
            "unit": unit,
            "symbol": symbol,
            "description": description,
            "display_unit": display_unit,
            "span": span,
            "bounds": closed(bounds),
        }

    @staticmethod
    def _add(table: dict[str, _DeclaredT], declared: _DeclaredT) -> Expr:
        table[declared.name] = declared
        return declared.symbol


def number_in(given: float | str, unit: str, role: str) -> float:
    if isinstance(given, Expr):
        raise ModelError(f"{role} must be a number, not {given!r}")
    try:
        return quantity(given, unit)
    except InputError as error:
        raise ModelError(f"{role}: {error}") from None
