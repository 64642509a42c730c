"""Quoting a file's content in messages, at a length that suits a line."""

import shlex
from collections.abc import Iterable

_MOST_CHARACTERS = 80


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shortened(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 3] + "..."


def quoted(text: str) -> str:
    return repr(shortened(text))


def argument(text: str) -> str:
    """As it has to be typed on a command line."""
    return shlex.quote(shortened(text))


def listed(texts: Iterable[str], most: int = 6) -> str:
    """The first few, and the number of the others."""
    texts = list(texts)
    shown = ", ".join(shortened(" ".join(text.split())) or "empty" for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")
