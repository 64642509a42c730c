"""What the `--controller` options stand for."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from softgauge.config.document import VERSION, read_document
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

_FILE_AND_NAME = re.compile(r"(.*\.toml)(?::(.*))?", re.IGNORECASE)


class ControllerTable(NamedTuple):
    keys: Any
    place: str
    """For messages."""


def controller_files(references: Sequence[str]) -> list[Path]:
    return [Path(file[1]) for each in references if (file := _FILE_AND_NAME.fullmatch(each))]


def controller_tables(
    references: Sequence[str], configured: Mapping[str, Any], sensor: str
) -> dict[str, ControllerTable]:
    """A reference is one of the `configured` controllers of a sensor, FILE.toml or FILE.toml:NAME."""
    found: dict[str, ControllerTable] = {}
    for reference in references:
        name = reference
        tables = configured
        place = f"sensors.{sensor}.controllers"
        if file := _FILE_AND_NAME.fullmatch(reference):
            name = file[2] or ""
            tables = _read(Path(file[1]))
            place = f"{file[1]}: controllers"
        if (name or not tables) and name not in tables:
            raise InputError(f"--controller {reference}: {unknown('controller', name, tables)}")
        for each in [name] if name else tables:
            if each in found:
                raise InputError(f"--controller: there are two named {each!r}")
            found[each] = ControllerTable(tables[each], f"{place}.{each}")
    return found


def _read(path: Path) -> dict[str, dict[str, Any]]:
    document = read_document(path)
    tables = document.pop("controllers", None)
    if (
        document == {"version": VERSION}
        and isinstance(tables, dict)
        and all(isinstance(each, dict) for each in tables.values())
    ):
        return tables
    raise InputError(
        f"{path}: a file of controllers has version = {VERSION} and [controllers.NAME] tables only"
    )
