"""From a sensor's description and the files of a run to everything that a pass over the run needs."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from softgauge.config import SensorConfig
from softgauge.tools.progress import Progress, quietly
from softgauge.tools.replay.runs import RunFiles
from softgauge_drivers.conditioning import Conditioning
from softgauge_drivers.historian.frames import StepGrid
from softgauge_drivers.historian.history import (
    History,
    RecordedEvent,
    history_columns,
    is_history,
    signal_column,
)
from softgauge_drivers.historian.names import closeness
from softgauge_drivers.historian.option_use import OptionUse
from softgauge_drivers.historian.reader import Recording, read
from softgauge_drivers.historian.samples import Delivery, samples_for
from softgauge_drivers.historian.series import Series
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import STALE_INTERVALS
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.settings import SignalRules
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL
from softgauge_estimators.units import quantity

_CONSTANT_SINCE_SECONDS = -1e15


class _Wanted(NamedTuple):
    """A signal to look for in the data, or a constant in its place."""

    column: str
    required: bool
    rules: SignalRules
    conditioning: Conditioning | None = None
    constant: float | None = None


@dataclass
class Prepared:
    """A run's data, samples and references, ready for a sensor to step through."""

    config: SensorConfig
    model: Model
    """With the run's own values."""
    signals: dict[str, SignalRules]
    """Those that this run has, with rules that suit the way they were recorded."""
    timeline: StepGrid | History
    events: list[RecordedEvent]
    deliveries: list[Delivery]
    references: dict[str, Series]
    """By estimate and in its unit. They are for scoring only: no frame holds them."""
    notes: list[str]

    def sensor(self, estimator: str | Mapping[str, Any] | None = None, model: Model | None = None) -> Sensor:
        model = model or self.model
        if model is self.config.model and self.signals == self.config.rules:
            return self.config.build(estimator)  # already compiled
        return self.config.build(estimator, model=model, signals=self.signals)


def prepare(
    config: SensorConfig, run: RunFiles, settings: DataSettings, progress: Progress = quietly
) -> Prepared:
    variables = config.build().variables
    compared = {each.name: settings.references.get(each.name, f"true_{each.name}") for each in variables}
    exported = all(map(is_history, run.paths))
    wanted = _wanted(config, withheld=settings.references.values())
    model = _with_values(config, wanted, run.values)
    constants = {name: each.constant for name, each in wanted.items() if each.constant is not None}
    columns = {
        name: signal_column(name) if exported else each.column
        for name, each in wanted.items()
        if name not in constants
    }
    recording = read(
        run.paths,
        [column for name, column in columns.items() if wanted[name].required],
        DataSettings() if exported else settings,
        optional=[*columns.values(), *compared.values(), *(history_columns(columns) if exported else ())],
        advance=partial(progress, "reading"),
    )
    notes = recording.notes
    found = _found(recording, columns, model, run)
    rules = {name: each.rules for name, each in wanted.items() if name in found or name in constants}
    notes += _left_out(config, wanted, rules, recording.titles, settings)
    timeline: StepGrid | History
    if exported:
        timeline = History(recording, list(found), constants)
        events = list(timeline.events())
        notes[:] = [f"{notes[0]}; an exported history, replayed step for step"]
        recording.options = OptionUse(settings)  # none applies to a history, and the user is told so
    else:
        series = {
            name: recording.in_unit(column, config.units[name], wanted[name].conditioning)
            for name, column in found.items()
        }
        notes += _assumed_units(config, recording, found)
        series |= {name: Series.of(name, _CONSTANT_SINCE_SECONDS, value) for name, value in constants.items()}
        on_change = [name for name, column in found.items() if {"*", name, column} & set(settings.on_change)]
        timeline = StepGrid(series, config.period, recording.time_form, [*on_change, *constants])
        notes += timeline.notes
        rules = {name: _as_recorded(name, each, timeline) for name, each in rules.items()}
        by_file = model.batch and BATCH_SIGNAL not in rules
        events = _batches(recording, list(found.values()), timeline) if by_file else []
    units = {each.name: each.unit for each in variables}
    references = _references(recording, compared, units, settings, list(found.values()))
    sampled = {each.name: each.unit for each in variables if each.kind != "advice"}
    deliveries = samples_for(recording, run.samples, sampled, settings)
    return Prepared(config, model, rules, timeline, events, deliveries, references, notes)


def _wanted(config: SensorConfig, withheld: Collection[str]) -> dict[str, _Wanted]:
    """The signals that the service would wire. If none is listed, all that the data happens to have."""
    usual = [*config.rules, BATCH_SIGNAL] if config.signals else config.units
    wanted = {
        name: _Wanted(name, name in config.required, SignalRules())
        for name in config.units
        if name in usual and (name in config.required or name not in withheld)
    }
    return wanted | {
        name: _Wanted(each.column or name, True, each.rules, each.conditioning, each.constant)
        for name, each in config.signals.items()
    }


def _with_values(config: SensorConfig, wanted: dict[str, _Wanted], values: Mapping[str, str]) -> Model:
    """`--set` gives a state its initial value, a parameter its value, or an input a constant one."""
    model = config.model
    settable = dict.fromkeys([*model.states, *model.parameters, *model.inputs, *config.required])
    for name, text in values.items():
        try:
            if name not in settable:
                raise InputError(unknown("state, parameter or input", name, settable))
            if name in model.states:
                model = tuned(model, states={name: text})
            elif name in model.parameters:
                model = tuned(model, parameters={name: text})
                if name not in model.measurements:
                    wanted.pop(name, None)
            else:
                signal = wanted.get(name) or _Wanted(name, True, SignalRules())
                wanted[name] = signal._replace(constant=quantity(text, config.units[name]))
        except InputError as error:
            raise InputError(f"--set {name}={text}: {error}") from None
    return model


def _found(recording: Recording, columns: Mapping[str, str], model: Model, run: RunFiles) -> dict[str, str]:
    found = {name: column for name, column in columns.items() if len(recording.series.get(column, ()))}
    absent = [name for name in columns if name in model.measurements and name not in found]
    if not found or (absent and not found.keys() & model.measurements.keys()):
        raise InputError(
            f"{', '.join(map(str, run.paths))}: at least one of {', '.join(absent or columns)} must have "
            f"values; the columns are {', '.join(recording.titles[:60])}"
        )
    recording.check_apart(found.values())
    if absent:
        recording.notes.append(f"running without {', '.join(absent)}: not in the data")
    return found


def _left_out(
    config: SensorConfig,
    wanted: Collection[str],
    wired: Collection[str],
    titles: list[str],
    settings: DataSettings,
) -> Iterator[str]:
    """The sensor runs without these signals and calls itself good, so a user has to be told."""
    model = config.model
    in_use = config.build().system.inputs_in_use
    if unlisted := [
        name
        for name in (*model.inputs, *model.measurements)
        if name not in (*wanted, *settings.references.values())
        and any(closeness(title, name) for title in titles)
    ]:
        yield f"running without {', '.join(unlisted)}: in the data, but not among the configuration's signals"
    for name, each in model.inputs.items():
        if name in wanted and name not in wired and name in in_use:
            yield f"{name} is not in the data, so it stands at its nominal {each.nominal:g} {each.unit}"


def _assumed_units(config: SensorConfig, recording: Recording, found: Mapping[str, str]) -> Iterator[str]:
    """A historian need not hold a signal in the unit that the PLC has it in."""
    if assumed := [
        f"{name} in {signal.conditioner.unit}"
        for name, signal in config.signals.items()
        if name in found
        and not recording.series[found[name]].unit
        and signal.conditioner.unit != config.units[name]
    ]:
        yield (
            f"read as the configuration says: {', '.join(assumed)}; "
            "a column in another unit needs that in its header, as in flow [L/min]"
        )


def _as_recorded(name: str, rules: SignalRules, timeline: StepGrid) -> SignalRules:
    """A historian's way of storing a signal is no fault of the instrument."""
    if name in timeline.on_change:
        return rules.model_copy(update={"frozen_after": 0})
    if name in timeline.stale_after and rules.stale_after is None:
        return rules.model_copy(update={"stale_after": timeline.stale_after[name]})
    return rules


def _batches(recording: Recording, columns: list[str], timeline: StepGrid) -> list[RecordedEvent]:
    """Each file is a batch of its own, unless it carries straight on from the one before."""
    column = max(columns, key=lambda column: len(recording.spans[column]))
    pause = STALE_INTERVALS * max(recording.series[column].spacing, timeline.period)
    events = []
    for (_, end), (start, _) in pairwise(recording.spans[column]):
        if start - end > pause:
            events += [RecordedEvent(end + timeline.period / 2, "batch_end"), RecordedEvent(start, "batch")]
            recording.notes.append(
                f"a new batch starts with the file that begins at {timeline.form.text(start)}"
            )
        else:
            recording.notes.append(f"the file that begins at {timeline.form.text(start)} continues the batch")
    return events


def _references(
    recording: Recording,
    columns: Mapping[str, str],
    units: Mapping[str, str],
    settings: DataSettings,
    fed: list[str],
) -> dict[str, Series]:
    references = {}
    for name, column in columns.items():
        if len(recording.series.get(column, ())):
            references[name] = recording.in_unit(column, units[name])
            if column in fed:
                recording.notes.append(f"{name}: its reference is also a signal, so its score proves little")
        elif name in settings.references:
            recording.notes.append(f"{name}: not scored, since the data has no values of {column!r}")
    return references
