"""The model language: a process as named quantities with units, and its equations."""

import itertools
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import casadi as ca

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.correlations import checked_pair
from softgauge_estimators.model.declarations import Condition, Declared, Objective, Recipe
from softgauge_estimators.model.expressions import Expr, Value, as_formula, exp, log
from softgauge_estimators.model.learned import LearnedFunction, learned_function
from softgauge_estimators.model.quantities import Quantities
from softgauge_estimators.model.splines import smoothness, spline
from softgauge_estimators.model.tables import number_in


class Model(Quantities):
    """A process model. Declare its quantities, then give every state a derivative.

    Formulas are plain arithmetic on the numbers in the declared units; nothing in them is converted.

    Args:
        period: the default time between steps, such as "6 s".
        time_unit: derivatives are per this unit, and a `drift` is the sd of the change over one of it.
        estimator: the default, as a name or a table such as `{"kind": "mhe", "horizon": 20}`.
        warm_up: how long an estimate is uncertain after a start.
        starts_at_rest: start from the steady state that fits the first readings. The initial values are
            then only a first guess, except those of states with `from_reading=False`.
        batch: the process runs in batches, each of which starts from the initial values.
        headline: the estimate to show first.
    """

    def __init__(
        self,
        name: str,
        *,
        period: float | str = "1 s",
        time_unit: str = "s",
        estimator: str | Mapping[str, Any] = "ekf",
        warm_up: float | str | None = None,
        starts_at_rest: bool = False,
        batch: bool = False,
        headline: str | None = None,
    ) -> None:
        super().__init__(name, period, time_unit)
        self.estimator = estimator
        self.headline = headline
        self.starts_at_rest = starts_at_rest
        self.batch = batch
        self.warm_up = None if warm_up is None else number_in(warm_up, "s", f"warm_up of model {name!r}")
        self.conditions: list[Condition] = []
        self.functions: dict[str, LearnedFunction] = {}
        self.correlations: dict[frozenset[str], float] = {}
        self.tunings: dict[str, dict[str, Any]] = {}
        self.advice: list[Literal["recipe", "stop"]] = []
        """The advice that its sensors publish, in the order in which it was declared."""
        self.views: list[dict[str, Any]] = []
        self.diagram: Path | None = None
        self.recipe: Recipe | None = None
        self.objective: Objective | None = None
        self._clock: Expr | None = None

    def clock(self, name: str = "elapsed") -> Expr:
        """A state that counts the time since the start or the batch began, in the model's time unit."""
        if self._clock is None:
            self._clock = self.state(
                name,
                self.time_unit,
                initial=0.0,
                initial_sd=0.0,
                drift=0.0,
                description="Time since the start",
            )
            self.derivative(self._clock, 1.0)
        return self._clock

    def learned(
        self,
        name: str,
        unit: str,
        value: float | str,
        *,
        of: Mapping[Expr, Sequence[float]],
        sd: float,
        relative: bool = False,
        description: str = "",
    ) -> Expr:
        """A term whose law is unknown: a smooth function that `calibrate` fits. It is published as an output.

        Args:
            value: the first guess, which holds everywhere.
            of: for one to three quantities, (low, high) or all the points at which it gets a value.
            sd: how wrong `value` may be.
            relative: `sd` is a fraction of the value, which then keeps its sign.
        """
        self._check_new(name, unit)
        function = learned_function(name, of)
        guess = number_in(value, unit, f"value of {name!r}")
        if not number_in(sd, "1", f"sd of {name!r}") > 0:
            raise ModelError(f"sd of {name!r} must be more than zero")
        names, axes = function.parameters, list(function.points.values())
        values = [
            self.parameter(each, unit, guess, sd=sd, relative=relative, description=f"{name} at {place}")
            for each, place in zip(names, function.places(), strict=True)
        ]
        correlation = smoothness(axes)
        for i, j in itertools.combinations(range(len(names)), 2):
            self.correlate(values[i], values[j], correlation[i, j])
        arguments = function.arguments.values()
        if relative:
            formula = guess * exp(spline(axes, [log(each / guess) for each in values])(*arguments))
        else:
            formula = spline(axes, values)(*arguments)
        self.functions[name] = function
        return self.output(name, unit, formula, description=description)

    def correlate(self, first: Expr, second: Expr, coefficient: float) -> None:
        """The errors of two fixed parameters go together, as those of a fitted slope and intercept do."""
        names = [self._name_in(self.parameters, each, "a parameter") for each in (first, second)]
        self.correlations |= checked_pair(names[0], names[1], coefficient)

    def valid_if(self, condition: Expr, otherwise: str) -> None:
        """Where the equations hold. Elsewhere the estimate is uncertain, for the reason `otherwise`."""
        self.conditions.append(Condition(~as_formula(condition, "a condition"), otherwise, "outside_range"))

    def running_if(self, condition: Expr, otherwise: str) -> None:
        """When the plant runs, judged from inputs. Otherwise the sensor rests and its estimate is bad."""
        formula = as_formula(condition, "a condition")
        for each in (*self.states.values(), *self.rates.values()):
            if ca.depends_on(formula.sx, each.symbol.sx):
                subject = "a value whose delay is a formula" if each.internal else repr(each.name)
                raise ModelError(
                    f"running_if cannot use {subject}: an estimate stands still while the sensor rests, "
                    "so it would never run again. Use inputs, or valid_if"
                )
        self.conditions.append(Condition(~formula, otherwise, "shut_down"))

    def alert_if(self, condition: Expr, message: str) -> None:
        """A warning about the process itself. It leaves the quality as it is."""
        self.conditions.append(Condition(as_formula(condition, "a condition"), message, "alert"))

    def tune(self, estimator: str, **settings: Any) -> None:
        """Default settings for one kind of estimator on this model."""
        self.tunings[estimator] = settings

    def follow(
        self,
        controlled: Expr,
        *,
        by: Expr,
        target: Value,
        approach_rate: Value,
        gain: float,
        setpoint: Expr | None = None,
    ) -> None:
        """The recipe of a batch. The input that keeps to it is published as `recommended_<input>`.

        Args:
            controlled: the state or output that goes from its first value to `target` along an exponential.
            by: the input that steers it, within its span.
            target, approach_rate: numbers or parameters. The rate is per time unit.
            gain: the rate at which a departure from the recipe is to fade, per time unit.
            setpoint: an optional input. Where it is wired, it takes the place of the exponential.
        """
        self._check_batch("recipe", self.recipe)
        self.recipe = Recipe(
            self._published_name(controlled),
            self._name_in(self.inputs, by, "an input"),
            self._constant(target, "the target of a recipe"),
            self._constant(approach_rate, "the approach_rate of a recipe"),
            number_in(gain, "1", "the gain of a recipe"),
            None if setpoint is None else self._name_in(self.inputs, setpoint, "an input"),
        )
        self.advice.append("recipe")

    def maximize(self, utility: Expr, *, horizon: float | str, confirm: float | str | None = None) -> None:
        """End a batch where this output peaks. Publishes `stop_time`, `best_utility` and `stop_advised`.

        Args:
            horizon: how far ahead to look for the peak.
            confirm: how long the peak must be past before the advice latches. The default is 30 periods.
        """
        self._check_batch("utility", self.objective)
        name = self._published_name(utility)
        self.objective = Objective(
            name,
            str(self.clock().name),
            number_in(horizon, "s", "the horizon of a batch"),
            30 * self.period if confirm is None else number_in(confirm, "s", "confirm"),
        )
        self.advice.append("stop")
        names = {"stop_time": "stop_time", "best": "best_utility", "stop": "stop_advised"}
        title = self._published()[name].description or name
        self.views.append(
            {"kind": "utility", "title": title, "variable": name, "elapsed": self.objective.clock, **names}
        )

    def show_profile(self, title: str, points: Mapping[str, Expr]) -> None:
        """Have the operator page draw these estimates, by label and from bottom to top, as one profile."""
        variables = [self._published_name(each) for each in points.values()]
        self.views.append({"kind": "profile", "title": title, "variables": variables, "labels": list(points)})

    def show_margin(self, title: str, variable: Expr, *, limit: float, warning: float) -> None:
        """Have the operator page show an estimate's distance from a limit. `warning` is on the safe side."""
        levels = {"limit": limit, "warning": warning}
        levels = {key: number_in(level, "1", f"{key} of {title!r}") for key, level in levels.items()}
        if limit == warning:
            raise ModelError(f"the warning of {title!r} must differ from its limit")
        self.views.append(
            {"kind": "margin", "title": title, "variable": self._published_name(variable), **levels}
        )

    def show_diagram(self, path: str | Path) -> None:
        """Have the operator page show this SVG drawing. Its path is relative to the model's file."""
        caller = Path(traceback.extract_stack(limit=2)[0].filename)
        folder = caller.parent if caller.is_file() else Path.cwd()  # a notebook has no file
        diagram = (folder / path).absolute()
        if diagram.suffix.lower() != ".svg":
            raise ModelError(f"the diagram must be an SVG file, not {diagram.name}")
        if not diagram.is_file():
            raise ModelError(f"there is no diagram file {diagram}")
        self.diagram = diagram

    def _published(self) -> dict[str, Declared]:
        return {**self.states, **self.rates, **self.outputs}

    def _published_name(self, symbol: Expr) -> str:
        return self._name_in(self._published(), symbol, "a state, rate or output")

    def _constant(self, value: Value, role: str) -> str | float:
        if isinstance(value, Expr):
            return self._name_in(self.parameters, value, "a parameter")
        return number_in(value, "1", role)

    def _check_batch(self, what: str, existing: object) -> None:
        if not self.batch:
            raise ModelError(f"model {self.name!r} can have a {what} only with batch=True")
        if existing:
            raise ModelError(f"model {self.name!r} already has a {what}")
