"""From a file to the tables in it."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from softgauge_estimators.errors import InputError

VERSION = 1


def read_document(path: Path) -> dict[str, Any]:
    return parse_document(read_text(path), str(path))


def read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    # PowerShell writes UTF-16 when the output of `softgauge init` is redirected.
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None


def parse_document(text: str, origin: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # The line is not quoted, because it may hold a secret that was pasted by mistake.
        cause = re.sub(r"\(at (.*)\)$", r"at \1", str(error))
        cause += _stray_character(text, cause)
        if origin.endswith(".py"):
            cause = 'a model is named in a configuration, as in model = "file.py:model"'
        raise InputError(f"{origin} is not valid TOML: {cause}") from None
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{origin} has version {version}, but this softgauge reads version {VERSION}: upgrade softgauge"
        )
    return document


def _stray_character(text: str, cause: str) -> str:
    """Text from a web page or a word processor has spaces and quotes that only look right."""
    place = re.search(r"line (\d+), column (\d+)", cause)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    name = "" if found.isascii() else unicodedata.name(found, "")
    return f", which is a {name.lower()}; type it again as plain text" if name else ""
