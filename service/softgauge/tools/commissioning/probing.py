"""Reading every tag once, and judging what it holds."""

import asyncio
from contextlib import suppress
from math import inf, isfinite

from softgauge.runtime.installation import AnySource, Binding, Installation, LiveSensor
from softgauge.tools.commissioning.report import CheckReport, SourceReport, TagReport
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.source import Slot
from softgauge_drivers.write_targets import Target
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality
from softgauge_estimators.units import conversion

_SANE_MAGNITUDES = (1e-12, 1e12)
_RAW = Conditioner(Conditioning(), "1")


async def probe(site: Installation, report: CheckReport) -> None:
    """Read every tag once, those of the write-back too, and add what is found to the report."""
    targets = {
        name: [(target, target.source.watch(target.tag)) for target in live.write_back.targets]
        for name, live in site.sensors.items()
    }
    await asyncio.gather(*(source.probe() for source in site.sources.values()))
    for name, source in site.sources.items():
        report.sources.append(
            SourceReport(name, source.settings.url, source.up, source.problem, source.clock_skew)
        )
        if not source.up:
            report.problems.append(f"sources.{name}: {source.problem}")
        elif source.problem:  # one of a pair of servers, or of the devices on a line
            report.warnings.append(f"sources.{name}: {source.problem}")
    for name, live in site.sensors.items():
        rows = [signal_report(live, binding, report.warnings) for binding in live.bindings.values()]
        for analyser in live.analysers:
            place = f"samples.{analyser.variable}"
            source = site.sources[analyser.settings.source]
            rows.append(_read(name, place, source, analyser.slot, analyser.conditioner))
            if analyser.trigger:
                rows.append(_read(name, f"{place}.trigger", source, analyser.trigger))
        rows += [_write_target(name, target, slot) for target, slot in targets[name]]
        for row in rows:
            _file(row, report, source_is_up=row.source is None or site.sources[row.source].up)


def _file(row: TagReport, report: CheckReport, *, source_is_up: bool) -> None:
    report.tags.append(row)
    if advice := row.detail.get("advice"):
        report.warnings.append(f"{row.place}: {advice}")
    if row.reason and source_is_up:  # a source that is down is one problem, not one for each of its tags
        orders = row.detail.get("byte_orders")
        line = f"{row.place}: {row.reason}" + (f"; by byte_order the raw value is {orders}" if orders else "")
        if row.quality is Quality.BAD:
            report.problems.append(line)
        elif line not in report.warnings:  # `review` has seen the constants
            report.warnings.append(line)


def _read(
    sensor: str, name: str, source: AnySource, slot: Slot, conditioner: Conditioner = _RAW
) -> TagReport:
    raw = slot.reading.value
    reading = conditioner(slot.reading)
    row = TagReport(sensor, name, source.name, slot.address, detail=slot.detail)
    row.quality = reading.quality
    row.reason = reading.reason
    row.raw = raw if isfinite(raw) else None
    row.electrical, row.electrical_unit = conditioner.electrical(raw) or (None, None)
    if conditioner is not _RAW:
        row.unit = conditioner.unit
        if reading.quality is not Quality.BAD:
            row.value = conditioner.in_signal_unit(reading.value)
            row.model_value = reading.value
    return row


def signal_report(live: LiveSensor, binding: Binding, warnings: list[str]) -> TagReport:
    signal, source, slot = binding[:3]
    model = live.config.model
    sensor = live.config.name
    name = f"signals.{signal.name}"
    conditioner = signal.conditioner
    if source and slot:
        row = _read(sensor, name, source, slot, conditioner)
    else:
        assert signal.constant is not None
        value = conditioner.in_signal_unit(signal.constant)
        row = TagReport(sensor, name, value=value, unit=conditioner.unit, model_value=signal.constant)
    row.model_unit = live.config.units[signal.name]
    with suppress(InputError):  # servers spell units in many ways
        stated = row.detail.get("unit")
        if stated and not signal.conditioning.card and not _alike(stated, conditioner.unit):
            warnings.append(f"{row.place}: the server gives it in {stated}, not in {conditioner.unit}")
    if row.model_value is None:
        return row

    declared = model.measurements.get(signal.name) or model.inputs.get(signal.name)
    limits = signal.rules.limits or (declared.bounds if declared else (-inf, inf))
    usual = declared.span if declared and declared.span else (-inf, inf)
    margin = 0.1 * (usual[1] - usual[0])

    def spelled(ends: tuple[float, float]) -> str:
        low, high = map(conditioner.in_signal_unit, ends)
        return f"{low:.6g} to {high:.6g} {conditioner.unit}"

    if not limits[0] <= row.model_value <= limits[1]:
        row.quality = Quality.BAD
        row.reason = f"outside its limits, {spelled(limits)}"
    elif (
        row.raw
        and "byte_orders" in row.detail
        and not _SANE_MAGNITUDES[0] < abs(row.raw) < _SANE_MAGNITUDES[1]
    ):
        row.quality = Quality.BAD
        row.reason = f"{row.raw:.3g} looks absurd"
    elif not usual[0] - margin <= row.model_value <= usual[1] + margin:
        row.reason = row.reason or f"outside the model's usual range, {spelled(usual)}"
    return row


def _alike(first: str, second: str) -> bool:
    scale, offset = conversion(first, second)
    return abs(scale - 1) + abs(offset) < 1e-9


def _write_target(sensor: str, target: Target, slot: Slot) -> TagReport:
    """What the tag holds now does not matter, only that it is there."""
    row = _read(sensor, f"write.{target.name}", target.source, slot)
    access = slot.detail.get("access")
    row.detail = {key: text for key, text in slot.detail.items() if key != "byte_orders"}
    if access and "write" not in access:
        row.quality = Quality.BAD
        row.reason = "this login may not write it"
    elif access or "words" in slot.detail:
        row.quality = Quality.GOOD
        row.reason = None
    return row
