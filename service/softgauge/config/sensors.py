"""The `[sensors.NAME]` tables."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from softgauge.config.problems import Problems
from softgauge.config.signals import SignalConfig, parse_signal
from softgauge_drivers.cards import Card
from softgauge_estimators.advisor import Advisor
from softgauge_estimators.batch.advisors import declared_advisors
from softgauge_estimators.control.advisors import build_advisors
from softgauge_estimators.errors import InputError
from softgauge_estimators.loading import load_model
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown
from softgauge_estimators.plants import PLANTS, load_plant
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.settings import QualityRules, SignalRules
from softgauge_estimators.sensor.wiring import signal_units
from softgauge_estimators.settings import Duration, Settings
from softgauge_estimators.units import conversion

if TYPE_CHECKING:
    from softgauge_estimators.simulation import Plant

T = TypeVar("T")
_TUNING_TABLES = ("parameters", "states", "functions", "correlations")
_TABLES = (
    "options",
    *_TUNING_TABLES,
    "controllers",
    "identifiers",
    "signals",
    "write",
    "samples",
    "display_units",
)


class _Naming(Settings):
    model: str
    description: str = ""


class _Timing(Settings):
    period: Duration | None = None


_KEYS = (*_Naming.model_fields, *_Timing.model_fields, "estimator", "quality", *_TABLES)


@dataclass(frozen=True)
class SensorConfig:
    """One sensor, checked. It holds no state: `build` makes a `Sensor` as often as one is needed."""

    name: str
    description: str
    reference: str
    """The `model` key as written."""
    options: Mapping[str, Any]
    model: Model
    """With the configuration's parameters, states and dead times."""
    period: float
    estimator: str | Mapping[str, Any] | None
    quality: QualityRules
    controllers: Mapping[str, Any]
    advisors: Sequence[Advisor]
    units: Mapping[str, str]
    """Every signal that the sensor could take, with the model's unit for it."""
    required: Sequence[str]
    """The signals that it cannot do without."""
    signals: Mapping[str, SignalConfig]
    """Those that the configuration lists."""
    _built: dict[str, Any] = field(repr=False)
    """Shared among sensors with the same model and tuning."""
    display_units: Mapping[str, str] = field(default_factory=dict)
    """The unit to show a variable or a signal in, where the configuration or else the model gives one."""

    @property
    def plant(self) -> "Plant | None":
        return load_plant(self.reference) if self.reference in PLANTS else None

    @property
    def rules(self) -> dict[str, SignalRules]:
        """Of the listed and the required signals; and of all measurements, if none is listed."""
        listed = {name: signal.rules for name, signal in self.signals.items()}
        measurements = () if listed.keys() & self.model.measurements.keys() else self.model.measurements
        return listed | {
            name: SignalRules() for name in (*self.required, *measurements) if name not in listed
        }

    def build(
        self,
        estimator: str | Mapping[str, Any] | None = None,
        *,
        model: Model | None = None,
        signals: Mapping[str, SignalRules] | None = None,
        advisors: Sequence[Advisor] | None = None,
    ) -> Sensor:
        """A fresh sensor. Each argument replaces the configuration's; `signals` replaces `rules`."""
        if isinstance(self.estimator, Mapping) and estimator == self.estimator.get("kind"):
            estimator = None  # naming the configured kind keeps its settings

        def make() -> Sensor:
            return Sensor(
                model or self.model,
                estimator or self.estimator,
                period=self.period,
                signals=self.rules if signals is None else signals,
                quality=self.quality,
                advisors=self.advisors if advisors is None else advisors,
            )

        if estimator is None and model is None and signals is None and advisors is None:
            return _once(self._built, [self.estimator, self.quality, self.rules], make).twin()
        return make()


class _TunedModel(NamedTuple):
    """What sensors with the same model, tuning and advisors share."""

    model: Model
    period: float
    advisors: list[Advisor]
    extra_signals: dict[str, str]
    built: dict[str, Any]


class SensorReader:
    """Reads the sensors of one file. What several of them have in common is loaded and compiled once."""

    def __init__(
        self,
        folder: Path,
        sources: Mapping[str, Mapping[str, Any]],
        cards: Mapping[str, Card],
        problems: Problems,
    ) -> None:
        self._folder = folder
        self._sources = sources
        self._cards = cards
        self._problems = problems
        self._known: dict[str, Any] = {}

    def read(self, name: str, table: Mapping[str, Any]) -> SensorConfig | None:
        """After a mistake this goes on with defaults for as long as it can, to find the others."""
        problems = self._problems
        place = f"sensors.{name}"
        problems.check_keys(table, _KEYS, place)
        naming, timing = problems.part(_Naming, table, place), problems.part(_Timing, table, place)
        quality = problems.parse(QualityRules, table.get("quality", {}), f"{place}.quality")
        tables = {key: problems.table(table.get(key, {}), f"{place}.{key}") for key in _TABLES}
        estimator = table.get("estimator")
        if estimator == "" or not isinstance(estimator, str | dict | None):
            problems.add(f"{place}.estimator", 'must be a name, or a table such as { kind = "mhe" }')
            estimator = None

        core = (
            self._tuned_model(naming.model, timing.period if timing else None, tables, place)
            if naming
            else None
        )
        units = signal_units(core.model) | core.extra_signals if core else {}
        signals = self._signals(tables["signals"], core, units, f"{place}.signals")
        if not naming or not core:
            return None
        model, built = core.model, core.built
        if delays := {key: each.delay for key, each in signals.items() if each.delay is not None}:
            model, built = _once(built, delays, lambda: (_delayed(core.model, delays), {}))
        required = [*(key for key, each in model.inputs.items() if not each.optional), *core.extra_signals]
        sensor = SensorConfig(
            name,
            naming.description,
            naming.model,
            tables["options"],
            model,
            core.period,
            estimator,
            quality or QualityRules(),
            tables["controllers"],
            core.advisors,
            units,
            required,
            signals,
            built,
            self._display_units(tables["display_units"], core, f"{place}.display_units"),
        )
        with problems.at(place):
            sensor.build()
        return sensor

    def _tuned_model(
        self, reference: str, period: float | None, tables: dict[str, Any], place: str
    ) -> _TunedModel | None:
        problems = self._problems
        options = tables["options"]
        model = None
        with problems.at(f"{place}.model"):
            model = _once(self._known, [reference, options], lambda: self._load(reference, options))
        if model is None:
            return None
        keys = ("options", *_TUNING_TABLES, "controllers", "identifiers")
        key = _key([reference, period, *map(tables.get, keys)])
        count = len(problems.lines)
        if key in self._known:
            known: _TunedModel = self._known[key]
            return known
        with problems.at(place):
            model = tuned(model, **{group: tables[group] for group in _TUNING_TABLES})
        period = period or model.period
        with problems.at(place):
            advisors = build_advisors(model, period, tables["controllers"], tables["identifiers"], place)
            everyone = [*declared_advisors(model), *advisors]
            extra = {name: unit for each in everyone for name, unit in each.signals.items()}
            core = _TunedModel(model, period, advisors, extra, {})
            if len(problems.lines) == count:
                self._known[key] = core
            return core
        return None

    def _display_units(self, table: Mapping[str, Any], core: _TunedModel, place: str) -> dict[str, str]:
        declared = [each for each in core.model.declared() if not each.internal]
        advisors = [*declared_advisors(core.model), *core.advisors]
        units = {each.name: each.unit for advisor in advisors for each in advisor.variables}
        units |= core.extra_signals | {each.name: each.unit for each in declared}
        chosen = {each.name: each.display_unit for each in declared if each.display_unit}
        for name, unit in table.items():
            if name not in units:
                self._problems.add(place, unknown("variable or signal", name, units))
                continue
            with self._problems.at(f"{place}.{name}"):
                conversion(units[name], unit)
                chosen[name] = unit
        return chosen

    def _load(self, reference: str, options: Mapping[str, Any]) -> Model:
        try:
            return load_model(reference, self._folder, options)
        except (TypeError, ValueError, LookupError, ArithmeticError) as error:
            if isinstance(error, InputError) or not options:
                raise
            raise InputError(f"the model cannot be built with these options: {error}") from None

    def _signals(
        self, tables: Mapping[str, Any], core: _TunedModel | None, units: Mapping[str, str], within: str
    ) -> dict[str, SignalConfig]:
        problems = self._problems
        signals = {}
        for name, table in problems.tables(tables, within).items():
            place = f"{within}.{name}"
            if core and name not in units:
                problems.add(within, unknown("signal", name, units))
            signal = parse_signal(name, table, units.get(name), self._sources, self._cards, place, problems)
            if signal and core:
                signals[name] = signal
                with problems.at(place):
                    _check_against(core.model, signal)
        return signals


def _check_against(model: Model, signal: SignalConfig) -> None:
    declared = model.inputs.get(signal.name) or model.measurements.get(signal.name)
    if signal.delay is not None and not declared:
        raise InputError("only an input or a measurement can have a delay")
    if signal.name in model.measurements and signal.rules.noise == 0:
        raise InputError("the noise of a measurement must be more than zero")
    if signal.constant is None:
        return
    if signal.name in model.measurements:
        raise InputError("a measurement cannot be a constant; leave it out if there is no instrument")
    if declared:
        low, high = signal.rules.limits or declared.bounds
        if not low <= signal.constant <= high:
            raise InputError(
                f"the value, {signal.constant:g} {declared.unit}, is outside {low:g} to {high:g}"
            )


def _delayed(model: Model, delays: Mapping[str, float]) -> Model:
    def among(group: Mapping[str, Any]) -> dict[str, Any]:
        return {name: {"delay": delay} for name, delay in delays.items() if name in group}

    return tuned(model, inputs=among(model.inputs), measurements=among(model.measurements))


def _key(description: Any) -> str:
    return json.dumps(description, sort_keys=True, default=repr)


def _once(known: dict[str, Any], description: Any, make: Callable[[], T]) -> T:
    key = _key(description)
    if key not in known:
        known[key] = make()
    found: T = known[key]
    return found
