"""The half of the model language that declares named quantities, their balances and their instruments."""

import math
from dataclasses import replace
from typing import Any

import casadi as ca

from softgauge_estimators.errors import ModelError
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
from softgauge_estimators.model.expressions import Expr, Value, as_formula, named, symbolic
from softgauge_estimators.model.tables import Tables, number_in
from softgauge_estimators.model.transport import POINTS_PER_CELL, profile_derivatives
from softgauge_estimators.units import conversion


class Quantities(Tables):
    """The methods that fill a model's tables."""

    def state(
        self,
        name: str,
        unit: str,
        *,
        initial: Expr | float | str,
        initial_sd: float | None = None,
        drift: float | None = None,
        bounds: Bounds | None = None,
        from_reading: bool = True,
        span: Range | None = None,
        description: str = "",
        display_unit: str | None = None,
    ) -> Expr:
        """A quantity with a balance.

        Args:
            initial: a number, or a formula of parameters, inputs and the states declared before.
            initial_sd: how wrong `initial` may be. The default is a tenth of it.
            drift: how far the state may stray from its balance in one time unit (process noise, 1 sd).
            from_reading: if the state is measured, start it at its first reading.
            span: the range of a display or transmitter.
            display_unit: the unit in which people see it, such as "degC" for a state in K.
        """
        common = self._common(name, unit, description, display_unit, span, bounds)
        start = initial if isinstance(initial, Expr) else number_in(initial, unit, f"initial of {name!r}")
        state = State(**common, initial=start, initial_sd=initial_sd, drift=drift, from_reading=from_reading)
        return self._add(self.states, state)

    def input(
        self,
        name: str,
        unit: str,
        *,
        nominal: float | str = 0.0,
        noise: float = 0.0,
        accuracy: float = 0.0,
        delay: Expr | float | str = 0.0,
        optional: bool = False,
        bounds: Bounds | None = None,
        span: Range | None = None,
        description: str = "",
        display_unit: str | None = None,
    ) -> Expr:
        """A signal that drives the balances. It holds its value from one step to the next.

        Args:
            noise: one sd of the noise on a reading.
            accuracy: one sd of a constant offset of the instrument.
            delay: dead time between the signal and its effect: a duration, or a formula as for `delayed`.
            optional: when it is not wired, use `nominal`.
            bounds: readings outside these are impossible, and are dropped.
        """
        signal = Input(
            **self._common(name, unit, description, display_unit, span, bounds),
            nominal=number_in(nominal, unit, f"nominal of {name!r}"),
            noise=noise,
            accuracy=accuracy,
            delay=_fixed_delay(delay, name),
            optional=optional,
        )
        symbol = self._add(self.inputs, signal)
        return self.delayed(symbol, delay) if isinstance(delay, Expr) else symbol

    def fall_back(self, signal: Expr, formula: Value, *, sd: float) -> None:
        """What stands in for an input that has no usable reading: a number, or a formula of the other inputs.

        The estimate is then uncertain instead of bad, and its band allows for an error of `sd` in that input.
        """
        name = self._name_in(self.inputs, self._undelayed(signal), "an input")
        others = {each.name for each in self.inputs.values()} - {name}
        for symbol in ca.symvar(symbolic(formula, f"the fallback of {name!r}")):
            if symbol.name() not in others:
                raise ModelError(f"the fallback of {name!r} may use only other inputs, not {symbol.name()!r}")
        if not 0 <= sd < math.inf:
            raise ModelError(f"sd of the fallback of {name!r} must be zero or more, not {sd}")
        self.inputs[name] = replace(self.inputs[name], fallback=formula, fallback_sd=sd)

    def correct(self, signal: Expr, *, sd: float, drift: float = 0.0) -> Expr:
        """An input that is only roughly known, plus an offset that is estimated online.

        The sum is published under the input's name, and the offset as `<name>_offset`.
        """
        declared = self.inputs[self._name_in(self.inputs, self._undelayed(signal), "an input")]
        offset = self.parameter(
            f"{declared.name}_offset",
            declared.unit,
            0,
            sd=sd,
            drift=drift,
            description=f"Correction to {declared.name}",
        )
        corrected = named(signal + offset, declared.name)
        return self._add(
            self.outputs,
            Output(
                name=declared.name,
                unit=declared.unit,
                symbol=corrected,
                span=declared.span,
                description=declared.description,
                display_unit=declared.display_unit,
            ),
        )

    def parameter(
        self,
        name: str,
        unit: str,
        value: float | str,
        *,
        sd: float | None = None,
        drift: float | None = None,
        relative: bool = False,
        bounds: Bounds | None = None,
        span: Range | None = None,
        description: str = "",
        display_unit: str | None = None,
    ) -> Expr:
        """A constant of the process.

        Args:
            sd: how wrong `value` may be. For a fixed parameter it widens the published sd.
            drift: its change in one time unit (1 sd). Any number, 0 too, makes it estimated online.
            relative: `sd` and `drift` are fractions of the value, which then keeps its sign.
        """
        common = self._common(name, unit, description, display_unit, span, bounds)
        number = number_in(value, unit, f"value of {name!r}")
        return self._add(
            self.parameters, Parameter(**common, value=number, sd=sd, drift=drift, relative=relative)
        )

    def rate(
        self, name: str, unit: str, law: Value, *, description: str = "", display_unit: str | None = None
    ) -> Expr:
        """A term whose law is uncertain. Estimators that need no kinetics work around it or estimate it."""
        symbolic(law, f"the law of rate {name!r}")
        return self._add(self.rates, Rate(**self._common(name, unit, description, display_unit), law=law))

    def output(
        self,
        name: str,
        unit: str,
        formula: Value,
        *,
        bounds: Bounds | None = None,
        span: Range | None = None,
        description: str = "",
        display_unit: str | None = None,
    ) -> Expr:
        """A formula to publish beside the states. Its published value and its band stop at the `bounds`."""
        common = self._common(name, unit, description, display_unit, span, bounds)
        common["symbol"] = named(as_formula(formula, f"output {name!r}"), name)
        return self._add(self.outputs, Output(**common))

    def derivative(self, state: Expr, formula: Value) -> None:
        """The balance of a state: its change per time unit."""
        if not isinstance(state, Expr) or not self._owns(self.states, state):
            raise ModelError(
                f"{state!r} is not a state of model {self.name!r}, so it cannot have a derivative"
            )
        name = str(state.name)
        if name in self.derivatives:
            raise ModelError(f"state {name!r} has two derivatives")
        self.derivatives[name] = as_formula(formula, f"the derivative of {name!r}")

    def measure(
        self,
        what: Expr,
        *,
        noise: Value,
        name: str | None = None,
        unit: str | None = None,
        accuracy: float = 0.0,
        delay: Expr | float | str = 0.0,
        bounds: Bounds | None = None,
        span: Range | None = None,
        description: str = "",
        display_unit: str | None = None,
    ) -> None:
        """An instrument on a state, an output or any formula. A sensor uses the ones that are wired.

        Args:
            noise: one sd of the noise on a reading; a formula if it varies.
            name, unit: needed for a bare formula, or for a second instrument on one quantity.
            accuracy: one sd of a constant offset of the instrument.
            delay: dead time of the reading: a duration, or a formula as for `delayed`.
            bounds: readings outside these are impossible, and are dropped.
        """
        formula = as_formula(what, "a measurement")
        known = self._declaration_of(self._undelayed(formula))
        if known:
            name = name or known.name
            unit = unit or known.unit
            span = span or known.span
            display_unit = display_unit or known.display_unit
            description = description or known.description
        if name is None or unit is None:
            raise ModelError(f"the measurement of {what!r} needs a name and a unit")
        if name in self.measurements or name in self.inputs:
            raise ModelError(f"there is already a signal named {name!r}")
        if not known or name != known.name:
            self._check_new(name, unit)
        if known and unit != known.unit:
            formula = as_formula(conversion(known.unit, unit)(formula))  # type: ignore[arg-type]
        if isinstance(delay, Expr):
            formula = self.delayed(formula, delay)
        self.measurements[name] = Measurement(
            name=name,
            unit=unit,
            symbol=formula,
            description=description,
            display_unit=display_unit,
            span=span,
            bounds=closed(bounds),
            noise=noise,
            accuracy=accuracy,
            delay=_fixed_delay(delay, name),
        )

    def delayed(self, what: Expr, delay: Expr | float | str, *, cells: int = 4) -> Expr:
        """A quantity or a formula as it comes out of a pipe or off a belt.

        Args:
            delay: the volume over the flow, as a formula in the model's time unit; or a fixed duration.
            cells: more keep a sudden change sharper. Each costs three states.
        """
        inlet = as_formula(what, "what is delayed")
        if not isinstance(delay, Expr):
            delay = number_in(delay, "s", f"delay of {inlet!r}") / self.seconds_per_time_unit
            if delay < 0:
                raise ModelError(f"delay of {inlet!r} must be zero or more")
            if delay == 0:
                return inlet
        if not isinstance(cells, int) or cells < 1:
            raise ModelError(f"cells of the delay of {inlet!r} must be a whole number from 1, not {cells!r}")
        known = self._declaration_of(inlet)
        prefix = f"{inlet.name or 'formula'}_delay{len(self.transports) + 1}"
        profile = []
        for point in range(cells * POINTS_PER_CELL):
            common = self._common(f"{prefix}_{point + 1}", known.unit if known else "1", "", None)
            state = State(
                **common, initial=inlet, initial_sd=0.0, drift=0.0, from_reading=False, internal=True
            )
            profile.append(self._add(self.states, state))
        period = self.period / self.seconds_per_time_unit
        slopes = profile_derivatives(inlet.sx, [each.sx for each in profile], symbolic(delay), period)
        for each, slope in zip(profile, slopes, strict=True):
            self.derivatives[str(each.name)] = Expr(slope, None, "transport", (inlet, delay))
        # The profile overshoots a little at a sharp front, which must not give a negative concentration.
        outlet = Expr(_clipped(profile[-1].sx, known) if known else profile[-1].sx, None, "delayed", (inlet,))
        self.transports.append(Transport(inlet, delay, outlet))
        return outlet


def _fixed_delay(delay: Expr | float | str, name: str) -> float:
    """In seconds. The sensor applies a fixed dead time to the signal; a formula becomes states instead."""
    return 0.0 if isinstance(delay, Expr) else number_in(delay, "s", f"delay of {name!r}")


def _clipped(value: Any, declared: Declared) -> Any:
    low, high = declared.bounds
    value = ca.if_else(value < low, low, value) if low > -math.inf else value
    return ca.if_else(value > high, high, value) if high < math.inf else value
