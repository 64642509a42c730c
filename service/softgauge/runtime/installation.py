"""The sources and sensors that a configuration describes, bound together. Nothing is opened."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from softgauge.config.analysers import AnalyserSettings
from softgauge.config.loading import Config, read_config
from softgauge.config.problems import Problems
from softgauge.config.sensors import SensorConfig
from softgauge.config.signals import OWN_KEYS, SignalConfig
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.source import Slot, Source, source_type
from softgauge_drivers.writeback import WriteBack
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import STALE_INTERVALS
from softgauge_estimators.sensor.sensor import Sensor

_SHORTEST_PERIOD_SECONDS = 0.001

AnySource = Source[Any, Any]
Clocks = Callable[[str], Callable[[], float]]
"""From the name of a source to the clock that stamps its readings."""


class Binding(NamedTuple):
    """Where a signal comes from. A constant has neither source nor slot."""

    signal: SignalConfig
    source: AnySource | None = None
    slot: Slot | None = None
    noise: float = 0.0
    """One sd in the model's unit, as the signal or else the model declares it."""
    is_measurement: bool = False


@dataclass(frozen=True)
class Analyser:
    """A tag that delivers laboratory or analyser results."""

    variable: str
    settings: AnalyserSettings
    conditioner: Conditioner
    slot: Slot
    trigger: Slot | None


@dataclass(frozen=True)
class LiveSensor:
    """A sensor with its signals, analysers and write-back bound to sources."""

    config: SensorConfig
    sensor: Sensor
    bindings: Mapping[str, Binding]
    analysers: list[Analyser]
    write_back: WriteBack

    @property
    def sources(self) -> set[str]:
        """The names of those that it reads or writes."""
        return {
            *(each.source.name for each in self.bindings.values() if each.source),
            *(each.settings.source for each in self.analysers),
            *(each.source.name for each in self.write_back.targets),
        }


@dataclass(frozen=True)
class Installation:
    config: Config
    sources: Mapping[str, AnySource]
    sensors: Mapping[str, LiveSensor]


def build_installation(
    document: Mapping[str, Any], path: Path | None, clocks: Clocks, problems: Problems
) -> Installation:
    """What is wrong is noted in `problems` and left out."""
    config = read_config(document, path, problems)
    binder = _Binder(config, clocks, problems)
    tables = problems.tables(document.get("sensors", {}), "sensors")
    sensors = {name: live for name, table in tables.items() if (live := binder.sensor(name, table))}
    return Installation(config, binder.sources, sensors)


class _Binder:
    """Builds the sources, and binds each sensor's tags to them."""

    def __init__(self, config: Config, clocks: Clocks, problems: Problems) -> None:
        self._config = config
        self._problems = problems
        self._kinds: dict[str, type[AnySource]] = {}
        self.sources: dict[str, AnySource] = {}
        for name, table in config.sources.items():
            place = f"sources.{name}"
            if "protocol" not in table:
                problems.add(f"{place}.protocol", 'is required: "modbus" or "opcua"')
                continue
            with problems.at(place):
                kind = self._kinds[name] = source_type(table["protocol"])
                if settings := problems.parse(kind.settings_type, table, place):
                    self.sources[name] = kind(name, settings, config.folder, clocks(name))

    def sensor(self, name: str, table: Mapping[str, Any]) -> LiveSensor | None:
        problems = self._problems
        place = f"sensors.{name}"
        config = self._config.sensors.get(name)
        listed = problems.tables(table.get("signals", {}), f"{place}.signals")
        slots = {key: self._signal(each, f"{place}.signals.{key}") for key, each in listed.items()}
        if config is None:
            return None
        if config.period < _SHORTEST_PERIOD_SECONDS:
            problems.add(f"{place}.period", f"must be at least {_SHORTEST_PERIOD_SECONDS:g} s to run live")
        for key in config.required:
            if key not in listed:
                problems.add(f"{place}.signals.{key}", _how_to_wire(name, key, config.units[key]))
        try:
            sensor = config.build()
            measurements = config.model.measurements
        except InputError:  # noted when the configuration was read
            return None
        if measurements and not listed.keys() & measurements.keys():
            if sensor.observer.kind != "open_loop":
                problems.add(f"{place}.signals", f"wire at least one of {', '.join(measurements)}")
            else:
                sensor = config.build(
                    signals={k: v for k, v in config.rules.items() if k not in measurements}
                )
        noises = _declared_noises(sensor)
        bindings = {
            key: Binding(
                signal,
                self.sources.get(signal.source or ""),
                slots[key],
                noises.get(key, 0.0),
                key in measurements,
            )
            for key, signal in config.signals.items()
        }
        for binding in bindings.values():
            self._check_poll(binding, config)
        tags = problems.tables(table.get("samples", {}), f"{place}.samples")
        analysers = [self._analyser(key, each, sensor, f"{place}.samples") for key, each in tags.items()]
        writes = problems.tables(table.get("write", {}), f"{place}.write")
        broken = [each for each in self._config.sources if each not in self.sources]
        writes = {key: each for key, each in writes.items() if each.get("source") not in broken}
        with problems.at(f"{place}.write"):
            write_back = WriteBack(name, writes, sensor.variables, self.sources, self._config.cards)
            return LiveSensor(config, sensor, bindings, [each for each in analysers if each], write_back)
        return None

    def _signal(self, table: Mapping[str, Any], place: str) -> Slot | None:
        if "source" not in table and "value" not in table:
            self._problems.add(place, "needs a source or a constant value to run live")
        return self._watch(str(table.get("source")), table, OWN_KEYS, place)

    def _watch(
        self, source: str, table: Mapping[str, Any], others: tuple[str, ...], place: str
    ) -> Slot | None:
        if kind := self._kinds.get(source):
            self._problems.check_keys(table, [*others, *kind.tag_type.model_fields], place)
            if (tag := self._problems.part(kind.tag_type, table, place)) and source in self.sources:
                with self._problems.at(place):
                    return self.sources[source].watch(tag)
        return None

    def _check_poll(self, binding: Binding, sensor: SensorConfig) -> None:
        signal, source = binding.signal, binding.source
        fresh_for = signal.rules.stale_after or STALE_INTERVALS * sensor.period
        if source and source.settings.poll and source.settings.poll >= fresh_for:
            self._problems.add(
                f"sensors.{sensor.name}.signals.{signal.name}",
                f"would go stale after {fresh_for:g} s, but {source.name} is polled every "
                f"{source.settings.poll:g} s: shorten poll or set stale_after",
            )

    def _analyser(self, name: str, table: Mapping[str, Any], sensor: Sensor, within: str) -> Analyser | None:
        problems = self._problems
        place = f"{within}.{name}"
        units = {each.name: each.unit for each in sensor.variables if each.kind != "advice"}
        if name not in units:
            problems.add(within, unknown("variable", name, units))
        settings = problems.part(AnalyserSettings, table, place)
        conditioning = problems.part(Conditioning, table, place)
        own = (*AnalyserSettings.model_fields, *Conditioning.model_fields)
        slot = self._watch(str(table.get("source")), table, own, place)
        if not settings:
            return None
        if settings.source not in self._config.sources:
            problems.add(f"{place}.source", unknown("source", settings.source, self._config.sources))
        trigger = None
        if settings.trigger is not None:
            trigger = self._watch(settings.source, settings.trigger, (), f"{place}.trigger")
        elif "trigger_on" in table:
            problems.add(place, "trigger_on needs a trigger")
        if conditioning and slot and name in units:
            with problems.at(place):
                conditioner = Conditioner(conditioning, units[name], self._config.cards)
                return Analyser(name, settings, conditioner, slot, trigger)
        return None


def _declared_noises(sensor: Sensor) -> dict[str, float]:
    system = sensor.observer.system
    measured = zip(system.measurements, system.nominal_noise.tolist(), strict=True)
    return {each.name: each.noise for each in system.inputs} | {each.name: noise for each, noise in measured}


def _how_to_wire(sensor: str, signal: str, unit: str) -> str:
    """The nominal value is not offered: on another plant it would give a wrong estimate that is good."""
    constant = "NUMBER" if unit == "1" else f'"NUMBER {unit}"'
    return (
        f"is needed, and is never assumed. Add [sensors.{sensor}.signals.{signal}] with its source and tag, "
        f"or, if it is steady and has no instrument, with value = {constant}"
    )
