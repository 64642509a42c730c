"""How to read data files. Every key is optional: it settles what a file leaves open."""

import codecs
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from softgauge_estimators.settings import Duration, Settings

DateOrder = Literal["dmy", "mdy", "ymd"]
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


class FileSettings(Settings):
    """The keys that can differ from file to file."""

    encoding: str | None = None
    """The text encoding, such as "cp1250"."""
    separator: str | None = None
    """The character between fields, or "tab" or "space"."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    sheet: str | None = None
    """The sheet of a workbook."""
    columns: tuple[str, ...] | None = None
    """The names of all columns, for a file without a header."""
    time_column: str | None = None
    """The column that holds the time."""
    row_period: Duration | None = None
    """For a file without a time column, the time from one row to the next. The first row is at 0 s."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel", "hh:mm", "mm:ss"] | None = None
    """What a time given as a number counts ("excel" is spreadsheet days), or what one like 10:30 means."""
    date_order: DateOrder | None = None
    """The order of day, month and year in dates such as 01/02/2024."""
    timezone: str | None = None
    """The zone of time stamps that have no offset, such as "Europe/Berlin"."""
    tag_column: str | None = None
    """In a file with one value a row, the column that names the tag."""
    value_column: str | None = None
    """In a file with one value a row, the column that holds the value."""
    good_quality: tuple[str, ...] | None = None
    """The entries of a quality column that mean good."""
    quality_column: tuple[str, ...] = ()
    """Columns that hold a quality: "NAME" for whole rows, or "COLUMN=NAME" for the values in one column."""
    unit_column: tuple[str, ...] = ()
    """Columns that hold a unit, named in the same way."""
    where: tuple[str, ...] = ()
    """Conditions that a row has to meet, such as "reactor=R1" or "status!=rejected,void"."""
    ignore_columns: tuple[str, ...] = ()
    """Columns that say nothing about the values, whatever they look like."""
    sample_columns: tuple[str, ...] = ()
    """What a samples file calls things, such as "taken_at=Drawn" or "c_a=Acetate"."""
    ignore_units: bool = False
    """Disregard the units that a file states."""
    skip_bad_rows: bool = False
    """Leave out rows with an unreadable time or too many fields, in place of stopping."""

    @field_validator(
        "quality_column", "unit_column", "where", "ignore_columns", "sample_columns", mode="before"
    )
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("where", "sample_columns")
    @classmethod
    def _pairs(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        for text in given:
            if "=" not in text or not text.partition("=")[0].strip("! "):
                raise ValueError(f"write NAME=VALUE, not {text!r}")
        return given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            codecs.encode("a", name).decode(name)
        except (LookupError, AttributeError, TypeError):
            raise ValueError(f"unknown encoding {name!r}") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, given: str) -> str:
        separator = _SEPARATOR_WORDS.get(given, given)
        if len(separator.encode()) != 1 or separator in '"\r\n':
            raise ValueError('must be one character, "tab" or "space"')
        return separator

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"unknown time zone {name!r}; use a name such as Europe/Berlin or UTC") from None
        return name


class DataSettings(FileSettings):
    """The `[data]` table."""

    on_change: tuple[str, ...] = ()
    """Signals that are stored only when they change, so a value stands until the next; "*" for all."""
    references: dict[str, str] = Field(default_factory=dict)
    """For an estimate, the column to score it against. The default is `true_<name>`."""
    files: dict[str, FileSettings] = Field(default_factory=dict)
    """Keys that apply only to files whose name matches a pattern such as "*.dat"."""

    def for_file(self, path: Path) -> FileSettings:
        settings = self
        for pattern, own in self.files.items():
            if fnmatch(path.name.casefold(), pattern.casefold()):
                settings = settings.model_copy(update=own.model_dump(exclude_unset=True))
        return settings
