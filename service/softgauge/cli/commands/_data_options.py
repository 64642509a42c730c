"""The flags for reading data files, shared by every command that reads them. They mirror `[data]`."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from softgauge_drivers.historian.settings import DataSettings

_LIST = "A,B..."
_REPEATABLE = ("quality_column", "unit_column", "where", "sample_columns")
_FLAGS = {
    "encoding": ("NAME", "The text encoding, such as cp1250."),
    "separator": ("CHAR", "The character between fields, or tab or space."),
    "decimal": ("CHAR", "The decimal mark: . or ,"),
    "sheet": ("NAME", "The sheet of a workbook."),
    "columns": (_LIST, "The names of all columns, for a file without a header."),
    "time_column": ("NAME", "The column that holds the time."),
    "row_period": ("TIME", "For a file without times: the time from row to row, such as 4s or 15min."),
    "time_unit": ("UNIT", "What times count: ns, us, ms, s, min, h, d, excel, hh:mm or mm:ss."),
    "date_order": ("ORDER", "The order in dates such as 01/02/2024: dmy, mdy or ymd."),
    "timezone": ("ZONE", "The zone of time stamps that have no offset, such as Europe/Berlin."),
    "tag_column": ("NAME", "With one value a row: the column that names the tag."),
    "value_column": ("NAME", "With one value a row: the column that holds the value."),
    "good_quality": (_LIST, "The entries of a quality column that mean good."),
    "quality_column": ("[COLUMN=]NAME", "A column that holds the quality of whole rows, or of one column."),
    "unit_column": ("[COLUMN=]NAME", "A column that holds the unit of whole rows, or of one column."),
    "where": ("COLUMN=A,B...", "Use only the rows with one of these entries; with != all others."),
    "ignore_columns": (_LIST, "Columns that say nothing about the values."),
    "sample_columns": ("ROLE=NAME", "What a samples file calls a column or a variable, as in sd=Error."),
    "on_change": (_LIST, "Signals stored only when they change, or * for all."),
    "ignore_units": (None, "Disregard the units that a file states."),
    "skip_bad_rows": (None, "Leave out rows with an unreadable time or too many fields."),
}


def with_data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags to a command. It gets those that were given in its parameter `data_options`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {name: value for name in _FLAGS if (value := arguments.pop(name))}
        for name in given:
            if _FLAGS[name][0] == _LIST:
                given[name] = [part.strip() for part in given[name].split(",")]
        command(**arguments, data_options=given)

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [own[name] for name in own if name != "data_options"] + [_parameter(name) for name in _FLAGS]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def data_settings(given: dict[str, Any], base: "DataSettings | None" = None) -> "DataSettings":
    """The configuration's `[data]` table with the flags laid over it."""
    from softgauge_drivers.historian.settings import DataSettings

    return DataSettings.parse((base.model_dump(exclude_unset=True) if base else {}) | given, "data")


def _parameter(name: str) -> inspect.Parameter:
    placeholder, text = _FLAGS[name]
    flag = "--" + name.replace("_", "-")
    text += " Can be repeated." * (name in _REPEATABLE)
    option = typer.Option(flag, metavar=placeholder, help=text, rich_help_panel="Reading data files")
    annotation: Any = Annotated[str | None, option] if placeholder else Annotated[bool, option]
    if name in _REPEATABLE:
        annotation = Annotated[list[str] | None, option]
    default = None if placeholder else False
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
