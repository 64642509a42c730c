"""Collecting mistakes, so that one run shows them all."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.settings import Settings

SettingsT = TypeVar("SettingsT", bound=Settings)

_INNER_PLACES = ("estimator", "options", "parameters", "period", "quality", "signals", "states")


class Problems:
    """Each is one line that starts with its place, such as `sensors.r101.period`."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, place: str, message: str) -> None:
        for line in message.splitlines():
            head = line.partition(": ")[0]
            if not place or head == place or head.startswith(f"{place}."):
                self.lines.append(line)
            else:
                joint = "." if head.split(".")[0] in _INNER_PLACES else ": "
                self.lines.append(f"{place}{joint}{line}")

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Note an `InputError` and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(place, str(error))

    def table(self, given: Any, place: str) -> dict[str, Any]:
        if isinstance(given, Mapping):
            return dict(given)
        self.add(place, f"must be a table, written [{place}]")
        return {}

    def tables(self, given: Any, place: str) -> dict[str, dict[str, Any]]:
        """The entries of a table of tables."""
        entries = self.table(given, place)
        checked = {name: self.table(entry, f"{place}.{name}") for name, entry in entries.items()}
        return {name: entry for name, entry in checked.items() if isinstance(entries[name], Mapping)}

    def check_keys(self, given: Iterable[str], known: Iterable[str], place: str) -> None:
        known = list(known)
        for key in given:
            if key not in known:
                self.add(place, unknown("key", key, known))

    def part(self, kind: type[SettingsT], table: Mapping[str, Any], place: str) -> SettingsT | None:
        """Parse those keys of a table that belong to one class of settings."""
        with self.at(place):
            return kind.parse({key: table[key] for key in table if key in kind.model_fields}, place)
        return None

    def parse(self, kind: type[SettingsT], given: Any, place: str) -> SettingsT | None:
        table = self.table(given, place)
        self.check_keys(table, kind.model_fields, place)
        return self.part(kind, table, place)

    def raise_any(self, origin: str) -> None:
        if lines := list(dict.fromkeys(self.lines)):
            count = "a problem" if len(lines) == 1 else f"{len(lines)} problems"
            raise InputError("\n  ".join([f"{origin} has {count}:", *lines]))
