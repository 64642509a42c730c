"""Telling the user which of the options that they gave had no effect."""

from collections.abc import Iterator
from fnmatch import fnmatch

from softgauge_drivers.historian.settings import DataSettings, FileSettings
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.wording import argument

_EACH_ENTRY_COUNTS = ("quality_column", "unit_column", "where", "ignore_columns", "sample_columns")
_START = "no effect on these files: "


class OptionUse:
    """An option counts as used if any file of the run needed it."""

    def __init__(self, settings: DataSettings) -> None:
        self._given = dict.fromkeys(_given(settings))
        self._patterns = list(settings.files)
        self._used: set[str] = set()

    def add(self, table: Table) -> None:
        self._given |= dict.fromkeys(_given(table.settings))
        self._used |= table.options_used
        name = table.path.name.casefold()
        self._patterns = [pattern for pattern in self._patterns if not fnmatch(name, pattern.casefold())]

    def tell(self, notes: list[str]) -> None:
        """Put one line in the notes, in place of an earlier one."""
        notes[:] = [note for note in notes if not note.startswith(_START)]
        idle = [_as_flag(option) for option in self._given if option not in self._used]
        idle += [f'[data.files."{pattern}"]' for pattern in self._patterns]
        if idle:
            notes.append(_START + ", ".join(idle))


def _given(settings: FileSettings) -> Iterator[str]:
    for name in FileSettings.model_fields:
        value = getattr(settings, name)
        if name in _EACH_ENTRY_COUNTS:
            yield from (f"{name} {entry}" for entry in value)
        elif value:
            yield name


def _as_flag(option: str) -> str:
    name, _, entry = option.partition(" ")
    return "--" + name.replace("_", "-") + (f" {argument(entry)}" if entry else "")
