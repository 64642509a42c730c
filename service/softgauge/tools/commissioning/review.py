"""What a configuration may say, but probably does not mean."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from softgauge.runtime.installation import Installation, LiveSensor
from softgauge.tools.commissioning.probing import signal_report
from softgauge.tools.commissioning.report import CheckReport
from softgauge_drivers.cards import PRESETS, Card
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.unit_check import unit_warnings

_FEWEST_COUNTS = 100


def review(site: Installation) -> CheckReport:
    report = CheckReport()
    used = {name for live in site.sensors.values() for name in live.sources}
    report.warnings += [f"sources.{name}: no sensor uses it" for name in site.sources if name not in used]
    cards = {**PRESETS, **site.config.cards}
    models = {id(live.config.model): live.config.model for live in site.sensors.values()}
    slips = {key: unit_warnings(model) for key, model in models.items()}
    for sensor, live in site.sensors.items():
        report.warnings += [*_doubtful_signals(live, cards), *_shared_tags(live), *_coarse_tags(live)]
        report.warnings += [f"sensors.{sensor}.model: {each}" for each in slips[id(live.config.model)]]
        kinds = {target.kind for target in live.write_back.targets}
        if kinds and (lacking := [kind for kind in ("quality", "heartbeat") if kind not in kinds]):
            report.warnings.append(
                f"sensors.{sensor}.write: with no {' or '.join(lacking)} tag, "
                "the PLC may not notice that a value is old"
            )
    return report


def _doubtful_signals(live: LiveSensor, cards: Mapping[str, Card]) -> Iterator[str]:
    model = live.config.model
    for name, binding in live.bindings.items():
        signal, place = binding.signal, f"sensors.{live.config.name}.signals.{name}"
        if signal.constant is not None and (reason := signal_report(live, binding, []).reason):
            yield f"{place}: {reason}"
        if signal.conditioning.may_lose_an_atmosphere(model_unit := live.config.units.get(name, "")):
            yield (
                f"{place}: {signal.conditioner.unit} counts as absolute, so one atmosphere is taken off for "
                f"the model's {model_unit}; if the transmitter reads gauge pressure, set gauge = true"
            )
        card, ends = cards.get(signal.conditioning.card or ""), signal.conditioning.range
        if not card or not ends:
            continue
        unit, declared = signal.conditioner.unit, model.measurements.get(name) or model.inputs.get(name)
        low, high = sorted(signal.conditioner.to_model(end) for end in ends)
        if declared and (high < declared.bounds[0] or low > declared.bounds[1]):
            yield f"{place}: {ends[0]:g} to {ends[1]:g} {unit} is outside the model's bounds; is unit right?"
        elif (card.transmitter or "").startswith("0-") and not signal.rules.limits:
            yield (
                f"{place}: a cut wire would read as a good {ends[0]:g} {unit}; "
                "if the process is never there, exclude it with limits"
            )


def _shared_tags(live: LiveSensor) -> Iterator[str]:
    """An input may well be read from the tag that a controller writes, so that goes unremarked."""
    tags = [
        *(
            (f"signals.{name}", source.name, slot.address)
            for name, (_, source, slot, *_) in live.bindings.items()
            if source and slot
        ),
        *((f"samples.{each.variable}", each.settings.source, each.slot.address) for each in live.analysers),
        *((f"write.{each.name}", each.source.name, each.address) for each in live.write_back.targets),
    ]
    inputs = {f"signals.{name}" for name in live.config.model.inputs}
    owners: dict[tuple[str, str], str] = {}
    for name, source_name, address in tags:
        owner = owners.setdefault((source_name, address), name)
        if owner != name and not (owner in inputs and name.startswith("write.")):
            yield f"sensors.{live.config.name}.{name}: {address} is also the tag of {owner}"


def _coarse_tags(live: LiveSensor) -> Iterator[str]:
    """Rounding to a whole number can leave little of a value, and its quality would not tell."""
    for target in live.write_back.targets:
        if target.kind != "value" or target.index is None or not (conditioner := target.conditioner):
            continue
        with suppress(InputError):  # a coil is not rounded
            if target.source.stored(target.tag, 0.25) == 0:
                span = live.sensor.variables[target.index].span
                counts = abs(conditioner.raw(span[1]) - conditioner.raw(span[0])) if span else None
                unscaled = conditioner.raw(1.0) == conditioner.in_signal_unit(1.0)
                if unscaled if counts is None else counts < _FEWEST_COUNTS:
                    yield (
                        f"sensors.{live.config.name}.write.{target.name}: the tag holds whole numbers, "
                        "so rounding may lose much of the value; give it a finer scale, or use float32"
                    )
