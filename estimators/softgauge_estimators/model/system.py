"""A model in vector form, from which every estimator, analysis and simulation is derived."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.correlations import correlation_root
from softgauge_estimators.model.declarations import Condition, Declared, Parameter, State
from softgauge_estimators.model.expressions import Expr, Value, symbolic
from softgauge_estimators.model.failures import FailureFinder
from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown

_T = TypeVar("_T")


class Belief(NamedTuple):
    """An estimate and its error: `covariance` from noise, and a column of `sensitivity` per offset."""

    x: Array
    covariance: Array
    sensitivity: Array


class Offset(NamedTuple):
    """A constant error that is not estimated online: an instrument's accuracy or a fixed parameter's sd."""

    name: str
    size: float


class System:
    """dx/dt = f(x, u, p) in seconds, with measurements h(x, u, p) and published variables g(x, u, p).

    `x` holds the states, then the drifting parameters; a relative one is held as ln(value / its entry
    in p). `p` holds every parameter's declared value. `f_open`, `h_open` and `g_open` are the same formulas
    in terms of the uncertain rates `r`, whose laws are `laws`. Building one checks the model.
    """

    def __init__(self, model: Model, measurements: Collection[str] | None = None) -> None:
        _check_complete(model)
        for name in measurements or ():
            if name not in model.measurements:
                raise ModelError(unknown("measurement", name, model.measurements))
        self.model = model
        self.states = list(model.states.values())
        self.inputs = list(model.inputs.values())
        self.parameters = list(model.parameters.values())
        self.rates = list(model.rates.values())
        self.drifting = [each for each in self.parameters if each.drift is not None]
        self.measurements = [
            m for m in model.measurements.values() if measurements is None or m.name in measurements
        ]
        self.estimated: list[Declared] = [*self.states, *self.drifting]
        self.published: list[Declared] = [*self.estimated, *self.rates, *model.outputs.values()]
        self.names = [each.name for each in self.estimated]
        self.size = len(self.estimated)
        self.nominal_inputs = np.array([each.nominal for each in self.inputs], dtype=float)
        self.nominal_parameters = np.array([each.value for each in self.parameters], dtype=float)
        self.input_noise = np.array([each.noise for each in self.inputs], dtype=float)
        self.lower, self.upper = np.array([_bounds_in_x(each) for each in self.estimated]).T.copy()
        self._shared: dict[Any, Any] = {}
        self._derive_equations()
        self._derive_offsets()
        self._derive_start()

    def _derive_equations(self) -> None:
        model = self.model
        self.u = _symbols(self.inputs)
        self.r = _symbols(self.rates)
        self.p = ca.SX.sym("p", len(self.parameters))
        self.y = ca.SX.sym("y", len(self.measurements))
        learned = {each.name: ca.SX.sym(each.name) for each in self.drifting}
        self.x = flat(_symbols(self.states), *learned.values())
        self._own_symbols = {each.element_hash() for each in flat(self.x, self.u, self.p, self.r).nonzeros()}
        in_force = []
        for index, each in enumerate(self.parameters):
            value = learned.get(each.name, self.p[index])
            in_force.append(
                self.p[index] * ca.exp(value) if each.relative and each.name in learned else value
            )
        self._in_force = flat(*in_force)
        self.laws = self.open([each.law for each in self.rates])
        for _ in self.rates:  # a law may use an earlier rate
            self.laws = ca.substitute(self.laws, self.r, self.laws)
        balances = self.open([model.derivatives[each.name] for each in self.states])
        self.f_open = flat(balances / model.seconds_per_time_unit, ca.SX.zeros(len(self.drifting)))
        self.h_open = self.open([each.symbol for each in self.measurements])
        self.g_open = self.open([each.symbol for each in self.published])
        self.f, self.h, self.g = (self.close(each) for each in (self.f_open, self.h_open, self.g_open))
        self.noise = self.close(self.open([each.noise for each in self.measurements]))
        self.conditions = [*model.conditions, *(c for each in self.drifting for c in _at_its_limit(each))]
        self.conditions += [c for each in model.functions.values() for c in each.conditions()]
        self.conditions_open = self.open([each.formula for each in self.conditions])
        self.measured_states: dict[int, int] = {}
        """For each state that an instrument reads directly: the index of that measurement."""
        for row in reversed(range(len(self.measurements))):
            if self.h[row].is_symbolic() and self.h[row].name() in model.states:
                self.measured_states[self.names.index(self.h[row].name())] = row

    def _derive_offsets(self) -> None:
        """True values are the given (u, p, y) plus `offset_map` times offsets of unit variance."""
        fixed_sd = [
            0.0 if each.drift is not None else (each.sd or 0.0) * (abs(each.value) if each.relative else 1.0)
            for each in self.parameters
        ]
        sizes = np.array(
            [*(s.accuracy for s in self.inputs), *fixed_sd, *(m.accuracy for m in self.measurements)]
        )
        givens: list[Declared] = [*self.inputs, *self.parameters, *self.measurements]
        self.offsets = [
            Offset(each.name, float(size)) for each, size in zip(givens, sizes, strict=True) if size
        ]
        self.offset_map = np.diag(sizes.astype(float))[:, sizes > 0]
        rows = len(self.inputs) + np.flatnonzero(fixed_sd)
        root = correlation_root(self.model.correlations, [givens[row].name for row in rows])
        self.offset_map[np.ix_(rows, np.cumsum(sizes > 0)[rows] - 1)] = sizes[rows, None] * root

    def _derive_start(self) -> None:
        scatter, spread = ca.SX.sym("scatter", self.size), ca.SX.sym("spread", self.size)
        position = {each.name: index for index, each in enumerate(self.parameters)}
        own = []
        for index, each in enumerate(self.estimated):
            if isinstance(each, State):
                start = self.close(self.open([each.initial]))
                if each.from_reading and index in self.measured_states:
                    reading = self.y[self.measured_states[index]]
                    start = ca.if_else(ca.fabs(reading) < np.inf, reading, start)
            else:
                start = 0 if self.model.parameters[each.name].relative else self.p[position[each.name]]
            own.append(start + spread[index] * scatter[index])
        x0 = flat(*own)
        for _ in range(self.size):
            if not ca.depends_on(x0, self.x):
                break
            x0 = ca.substitute(x0, self.x, x0)
        if ca.depends_on(x0, self.x):
            raise ModelError(
                f"the initial values of model {self.model.name!r} depend on each other in a circle"
            )
        outputs = [x0, ca.jacobian(x0, scatter), self.by_offsets(x0)]
        self.start_kernel = Kernel([self.u, self.p, self.y, spread, scatter], outputs)
        self.nominal_state = self.start_kernel(self.nominal_inputs, self.nominal_parameters, np.nan, 0, 0)[
            : self.size
        ]
        for each, value in zip(self.estimated, self.nominal_state, strict=True):
            if not np.isfinite(value):
                raise ModelError(f"the initial value of {each.name!r} is {value} at the nominal inputs")

    @cached_property
    def inputs_in_use(self) -> set[str]:
        """The others, such as a set point, are there for advisors and cannot harm the estimate."""
        starts = self.open([each.initial for each in self.states])
        formulas = flat(self.f, self.h, self.g, self.noise, self.conditions_open, starts)
        return {each.name for each in self.inputs if ca.depends_on(formulas, each.symbol.sx)}

    @cached_property
    def initial_sd(self) -> Array:
        """The part of each entry's initial uncertainty that is its own, not inherited through a formula."""
        sds = []
        for each, value in zip(self.estimated, self.nominal_state, strict=True):
            default = 0.1 * abs(value) or 1.0
            if isinstance(each, State):
                inherits = isinstance(each.initial, Expr)
                sds.append((0.0 if inherits else default) if each.initial_sd is None else each.initial_sd)
            elif isinstance(each, Parameter):
                sds.append((0.1 if each.relative else default) if each.sd is None else each.sd)
        return np.array(sds, dtype=float)

    @cached_property
    def scale(self) -> Array:
        """A change that matters, for each entry of x. Tolerances and condition numbers are relative to it."""
        start = self.start(
            self.nominal_inputs, self.nominal_parameters, np.full(len(self.measurements), np.nan)
        )
        spread = np.sqrt(np.diag(start.covariance))
        return np.where(spread > 0, spread, np.where(start.x != 0, 0.1 * np.abs(start.x), 1.0))

    @cached_property
    def nominal_noise(self) -> Array:
        return self.kernel(self.noise)(self.nominal_state, self.nominal_inputs, self.nominal_parameters)

    @cached_property
    def drift_variance(self) -> Array:
        """Process noise: the variance that each entry of x gains per second."""
        variances = []
        drifts = [each.drift for each in self.states] + [each.drift for each in self.drifting]
        for index, drift in enumerate(drifts):
            if drift is not None:
                variances.append(drift**2 / self.model.seconds_per_time_unit)
            elif index in self.measured_states:
                variances.append(
                    (0.1 * self.nominal_noise[self.measured_states[index]]) ** 2 / self.model.period
                )
            else:
                variances.append((1e-3 * self.scale[index]) ** 2 / self.model.period)
        return np.array(variances, dtype=float)

    def start(self, inputs: Array, parameters: Array, measurements: Array) -> Belief:
        """The belief before the first step. Missing measurements are NaN."""
        x, root, sensitivity = self.start_kernel.parts(inputs, parameters, measurements, self.initial_sd, 0)
        return Belief(np.clip(x[:, 0], self.lower, self.upper), root @ root.T, sensitivity)

    def why_not_a_number(
        self, kind: Literal["derivative", "measurement", "output"], name: str, x: Array, u: Array, p: Array
    ) -> str:
        """Which part of a formula has no finite value here, or "" if the formula has one.

        An "output" is any published quantity. An answer reads "root found no solution in output 'ph'".
        """

        def to_kernel(parts: list[Expr]) -> Kernel:
            return self.kernel(self.close(self.open(parts)))

        finder = self.shared(
            ("failure", kind, name), lambda: FailureFinder(self.model, kind, name, to_kernel)
        )
        return finder.explain(x, u, p)

    def open(self, formulas: Iterable[Value]) -> Any:
        """Formulas of the model language as a column in x, u, p and r."""
        column = flat(*(symbolic(each) for each in formulas))
        column = ca.substitute(column, _symbols(self.parameters), self._in_force)
        for symbol in ca.symvar(column):
            if symbol.element_hash() not in self._own_symbols:
                raise ModelError(f"{symbol.name()!r} belongs to another model, not to {self.model.name!r}")
        return column

    def close(self, formulas: Any) -> Any:
        """Put the laws in place of the rates."""
        return ca.substitute(formulas, self.r, self.laws)

    def by_offsets(self, formulas: Any) -> Any:
        """The Jacobian of formulas in u, p and y with respect to the offsets."""
        return ca.jacobian(formulas, flat(self.u, self.p, self.y)) @ ca.sparsify(ca.DM(self.offset_map))

    def by_input_noise(self, formulas: Any) -> Any:
        """The change of formulas for one sd of each input's noise."""
        return ca.jacobian(formulas, self.u) @ ca.sparsify(ca.DM(np.diag(self.input_noise)))

    def kernel(self, *formulas: Any) -> Kernel:
        """Formulas as a function of (x, u, p)."""
        return Kernel([self.x, self.u, self.p], formulas)

    def shared(self, key: Any, build: Callable[[], _T]) -> _T:
        """Build something once for all who use this system, such as a kernel."""
        if key not in self._shared:
            self._shared[key] = build()
        found: _T = self._shared[key]
        return found


def _symbols(declared: Sequence[Declared]) -> Any:
    return flat(*(each.symbol.sx for each in declared))


def _check_complete(model: Model) -> None:
    if not model.states and all(each.drift is None for each in model.parameters.values()):
        raise ModelError(f"model {model.name!r} has no state and no parameter with a drift to estimate")
    if lacking := [repr(name) for name in model.states if name not in model.derivatives]:
        raise ModelError(f"state {', '.join(lacking)} of model {model.name!r} has no derivative")


def _bounds_in_x(declared: Declared) -> tuple[float, float]:
    if not (isinstance(declared, Parameter) and declared.relative):
        return declared.bounds
    low, high = sorted(bound / declared.value for bound in declared.bounds)
    return (np.log(low) if low > 0 else -np.inf), np.log(high)


def _at_its_limit(parameter: Parameter) -> list[Condition]:
    """A learned parameter that is pushed against a bound is standing in for something the model lacks."""
    message = f"{parameter.name} has run into its bound"
    low, high = parameter.bounds
    margin = 1e-6 * abs(parameter.value)
    tests = [parameter.symbol <= low + margin] if -np.inf < low < parameter.value else []
    tests += [parameter.symbol >= high - margin] if parameter.value < high < np.inf else []
    return [Condition(test, message, "outside_range") for test in tests]
