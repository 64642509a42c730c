"""From the tables under `[sensors.NAME.write]` to the tags that are written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from softgauge_drivers.cards import Card
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.source import Source
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.settings import Settings
from softgauge_estimators.variables import Variable

Kind = Literal["value", "sd", "quality", "heartbeat"]


class ValueSettings(Conditioning):
    when_bad: float | None = None
    """The raw number to write when there is no value. The default is to leave the tag alone."""


class StatusSettings(Settings):
    boolean: bool = False
    """Quality is 1 only when good, and the heartbeat toggles. Implied for a coil and a Boolean node."""


@dataclass(eq=False)
class Target:
    """One `[sensors.NAME.write.TARGET]` table."""

    name: str
    kind: Kind
    index: int | None
    """Which estimate it is about; None for the sensor as a whole."""
    source: Source[Any, Any]
    tag: Settings
    address: str
    conditioner: Conditioner | None = None
    when_bad: float | None = None
    boolean: bool = False
    problem: str | None = None

    def vouches_for(self, value: "Target") -> bool:
        return self.index in (None, value.index)


def read_targets(
    sensor: str,
    tables: Mapping[str, Any],
    variables: Sequence[Variable],
    sources: Mapping[str, Source[Any, Any]],
    cards: Mapping[str, Card] | None,
) -> list[Target]:
    """Raises one `InputError` with a line for each problem."""
    targets = []
    problems = []
    for name, table in tables.items():
        place = f"sensors.{sensor}.write.{name}"
        try:
            targets.append(_target(name, table, place, variables, sources, cards))
        except InputError as error:
            lines = str(error).splitlines()
            problems += [line if line.startswith(place) else f"{place}: {line}" for line in lines]
    owners: dict[tuple[str, str], Target] = {}
    for target in targets:
        if (owner := owners.setdefault((target.source.name, target.address), target)) is not target:
            problems.append(f"sensors.{sensor}.write.{target.name}: {owner.name} is written to the same tag")
    if problems:
        raise InputError("\n".join(problems))
    return targets


def _target(
    name: str,
    table: Any,
    place: str,
    variables: Sequence[Variable],
    sources: Mapping[str, Source[Any, Any]],
    cards: Mapping[str, Card] | None,
) -> Target:
    meanings: dict[str, tuple[Kind, int | None]] = {
        "quality": ("quality", None),
        "heartbeat": ("heartbeat", None),
    }
    for position, variable in enumerate(variables):
        meanings.setdefault(f"{variable.name}_sd", ("sd", position))
        meanings.setdefault(f"{variable.name}_quality", ("quality", position))
    meanings |= {variable.name: ("value", position) for position, variable in enumerate(variables)}
    if name not in meanings:
        names = [*(variable.name for variable in variables), "quality", "heartbeat"]
        raise InputError(unknown("estimate", name, names) + "; an estimate also has NAME_sd and NAME_quality")
    if not isinstance(table, Mapping) or not isinstance(table.get("source"), str):
        raise InputError("must be a table that names its source")
    if table["source"] not in sources:
        raise InputError(unknown("source", table["source"], sources))
    (kind, index) = meanings[name]
    source = sources[table["source"]]

    own_type = ValueSettings if kind in ("value", "sd") else StatusSettings
    keys = ["source", *source.tag_type.model_fields, *own_type.model_fields]
    problems = [unknown("key", key, keys) for key in table if key not in keys]
    parsed: list[Settings] = []
    for part in (source.tag_type, own_type):
        try:
            parsed.append(part.parse({key: table[key] for key in table if key in part.model_fields}, place))
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))

    tag, own = parsed
    target = Target(name, kind, index, source, tag, source.writable(tag))
    if isinstance(own, StatusSettings):
        target.boolean = own.boolean
    elif isinstance(own, ValueSettings) and index is not None:
        if kind == "sd" and own.is_gauge:
            raise InputError("an sd is a difference, so it cannot be a gauge pressure")
        settings = own.model_copy(update={"difference": True}) if kind == "sd" else own
        target.conditioner = Conditioner(settings, variables[index].unit, cards)
        try:
            target.when_bad = None if own.when_bad is None else source.stored(tag, own.when_bad)
        except InputError as error:
            raise InputError(f"{place}.when_bad: {error}") from None
    return target
