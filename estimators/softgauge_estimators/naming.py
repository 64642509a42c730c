"""Looking things up by the name a user typed."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pkgutil import resolve_name
from typing import Any

from softgauge_estimators.errors import InputError


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones."""
    known = list(known)
    close = get_close_matches(str(name), known, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    return f"unknown {kind} {name!r}{guess}; there is " + (", ".join(known) or "none")


def load_registered(kind: str, name: str, registry: Mapping[str, str]) -> Any:
    """Import the `module:attribute` registered under a name, so that unused entries cost nothing."""
    if not isinstance(name, str) or name not in registry:
        raise InputError(unknown(kind, name, registry))
    return resolve_name(registry[name])
