"""FactoryTalk logs number their tags, and keep the names in a table of their own."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from softgauge_drivers.historian.formats import open_cells
from softgauge_drivers.historian.names import key
from softgauge_drivers.historian.packing import first_bytes
from softgauge_drivers.historian.settings import DataSettings, FileSettings
from softgauge_estimators.errors import InputError


def without_name_tables(paths: Sequence[Path], settings: DataSettings) -> tuple[list[Path], dict[str, str]]:
    """The files that hold data, and the name for each number."""
    data = []
    names: dict[str, str] = {}
    for path in dict.fromkeys(paths):
        companion = path.parent / path.name.replace("(Float)", "(Tagname)")
        if companion != path and companion.is_file():
            names |= _tag_names(companion, settings.for_file(companion))[0]
        own, nothing_else = _tag_names(path, settings.for_file(path))
        if clash := next((index for index in own if names.get(index, own[index]) != own[index]), None):
            raise InputError(
                f"{path}: tag {clash} is {own[clash]!r} here, but {names[clash]!r} in another file"
            )
        names |= own
        data += [] if nothing_else else [path]
    return data, names


def _tag_names(path: Path, settings: FileSettings) -> tuple[dict[str, str], bool]:
    """A file's table of names, and whether that is all it holds."""
    if b"tagindex" not in first_bytes(path, 50_000).replace(b"\0", b"").lower():
        return {}, False
    cells = open_cells(path, settings, ())
    titles = {key(text).lstrip(";") for row in cells.head for text in row.cells}
    if not titles & {"tagindex", "ttagindex"}:
        return {}, False
    names = {}
    inside = False
    for block in cells.blocks(1):
        dated = pl.col("0").str.contains(r"^\s*\d+[-/.]\d+[-/.]\d+\s*$")
        for name, index in block.filter(~dated).select("0", "1").rows() if "1" in block.columns else ():
            if inside and index.strip().isdigit():
                names[index.strip()] = name.strip()
            elif name.strip():
                inside = key(index) == "ttagindex"
    return names, "tagindex" not in titles
