"""The `[sensors.NAME.signals.SIGNAL]` tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from softgauge.config.problems import Problems
from softgauge_drivers.cards import Card
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.source import PROTOCOLS, source_type
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.sensor.settings import SignalRules
from softgauge_estimators.settings import Delay, Settings
from softgauge_estimators.units import quantity

_USUAL_TAG_KEYS = {"table", "address", "reference", "type", "bit", "byte_order", "device_id", "node", "index"}
"""Any other key is looked up in its driver, which costs the import of a protocol library."""
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


class SignalOrigin(Settings):
    source: str | None = None
    column: str | None = None
    """Its name in data files. The default is the signal's."""
    value: Any = None
    """A constant, for an input that has no instrument."""
    delay: Delay | None = None
    """Dead time. The default is the model's."""


OWN_KEYS = (*SignalOrigin.model_fields, *Conditioning.model_fields, *SignalRules.model_fields)


@dataclass(frozen=True)
class SignalConfig:
    name: str
    source: str | None
    tag: Mapping[str, Any]
    """The keys that locate it on its source, not yet checked."""
    column: str | None
    constant: float | None
    """In the model's unit, as `rules` are."""
    delay: float | None
    rules: SignalRules
    conditioning: Conditioning
    conditioner: Conditioner


def parse_signal(
    name: str,
    table: Mapping[str, Any],
    model_unit: str | None,
    sources: Mapping[str, Mapping[str, Any]],
    cards: Mapping[str, Card],
    place: str,
    problems: Problems,
) -> SignalConfig | None:
    """`model_unit` is None when the model could not be loaded; the keys are still checked."""
    origin = problems.part(SignalOrigin, table, place)
    conditioning = problems.part(Conditioning, table, place)
    rules = problems.part(SignalRules, table, place)
    tag = {key: value for key, value in table.items() if key not in OWN_KEYS}
    if origin:
        _check_origin(origin, tag, sources, place, problems)
    if rules and rules.limits and rules.limits[0] >= rules.limits[1]:
        problems.add(f"{place}.limits", "the low limit must come first and be under the high one")
    conditioner = None
    if conditioning and model_unit:
        with problems.at(place):
            conditioning, conditioner = _shared_conditioner(conditioning, model_unit, tuple(cards.items()))
    if not (origin and conditioning and conditioner and rules and model_unit):
        return None
    rules = _shared_rules(conditioner, rules)
    constant = None
    if origin.value is not None:
        rules = rules.model_copy(update={"frozen_after": 0})
        with problems.at(f"{place}.value"):
            constant = _constant(origin.value, conditioning, model_unit)
    return SignalConfig(
        name, origin.source, tag, origin.column, constant, origin.delay, rules, conditioning, conditioner
    )


@lru_cache(maxsize=1024)
def _shared_conditioner(
    conditioning: Conditioning, model_unit: str, cards: tuple[tuple[str, Card], ...]
) -> tuple[Conditioning, Conditioner]:
    """Signals that are scaled alike share these, which keeps a large fleet in the processor's cache."""
    return conditioning, Conditioner(conditioning, model_unit, dict(cards))


_shared_rules = lru_cache(maxsize=1024)(Conditioner.rules)


def _check_origin(
    origin: SignalOrigin,
    tag: Mapping[str, Any],
    sources: Mapping[str, Mapping[str, Any]],
    place: str,
    problems: Problems,
) -> None:
    if origin.value is not None and (origin.source or origin.column):
        problems.add(place, "a constant value cannot also have a source or a column")
    if origin.source is None:
        if located := [key for key in tag if key in _USUAL_TAG_KEYS]:
            problems.add(place, f"{located[0]} needs a source")
        problems.check_keys(tag.keys() - _USUAL_TAG_KEYS, OWN_KEYS, place)
    elif origin.source not in sources:
        problems.add(f"{place}.source", unknown("source", origin.source, sources))
    elif (
        tag.keys() - _USUAL_TAG_KEYS
        and (protocol := str(sources[origin.source].get("protocol"))) in PROTOCOLS
    ):
        problems.check_keys(tag, [*OWN_KEYS, *source_type(protocol).tag_type.model_fields], place)


def _constant(given: Any, conditioning: Conditioning, model_unit: str) -> float:
    if conditioning.card or conditioning.scale != 1 or conditioning.offset:
        raise InputError("a constant is already scaled: leave out card, range, scale and offset")
    if isinstance(given, str) and (match := _NUMBER_AND_UNIT.fullmatch(given)) and match[2]:
        given = match[1]
        conditioning = conditioning.model_copy(update={"unit": match[2]})
    number = float(given) if isinstance(given, bool) else quantity(given, model_unit)
    return Conditioner(conditioning, model_unit).to_model(number)
