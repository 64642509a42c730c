"""From the titles of columns to the names and units of a model."""

import re
import unicodedata
from collections.abc import Collection

from softgauge_drivers.historian.names import is_unit, split_unit, usual_spelling
from softgauge_estimators.errors import ModelError
from softgauge_estimators.learning.history import Tag
from softgauge_estimators.model.language import Model

_LONGEST_NAME = 56


def tag_for(title: str, unit: str | None, taken: Collection[str]) -> Tag:
    """A title that is a valid name stays as it is. A unit that softgauge does not know counts as none."""
    bare = split_unit(title)[0] if unit else title
    plain = unicodedata.normalize("NFKD", bare).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", plain).strip("_").removeprefix("true_")[-_LONGEST_NAME:]
    if not stem[:1].isalpha() or stem.startswith("true_"):
        stem = f"tag_{stem}".rstrip("_")
    name = stem
    number = 1
    while name in taken or not _is_valid(name):
        number += 1
        name = f"{stem}_{number}"
    return Tag(name, title, usual_spelling(unit) if unit and unit != "-" and is_unit(unit) else "1")


def _is_valid(name: str) -> bool:
    try:
        Model("names").input(name, "1")
    except ModelError:
        return False
    return True
