"""The base of every table of settings: declared once, immutable, and strict about unknown keys."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import seconds

Duration = Annotated[float, BeforeValidator(seconds), Field(gt=0)]
"""Seconds, given as a number or as text such as "5 min"."""
Delay = Annotated[float, BeforeValidator(seconds), Field(ge=0)]
"""A duration that may be zero."""

_MUST_BE = "must be "
_WORDING = {
    "too_short": "has too few entries: at least {min_length}, not {actual_length}",
    "too_long": "has too many entries: at most {max_length}, not {actual_length}",
    "string_too_short": "is empty or too short",
    "string_too_long": "must have at most {max_length} characters",
    "string_pattern_mismatch": "does not have the form that is needed",
}
_NOUNS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "string": "text in quotes",
    "path": "a path in quotes",
    **dict.fromkeys(("list", "tuple", "set", "frozen"), "a list such as [a, b]"),
    **dict.fromkeys(("dict", "mapping", "model"), "a table such as { key = value }"),
}
"""What a value must be, by the first word of Pydantic's name for the problem."""


class Settings(BaseModel):
    """A table of settings. Its fields are its keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any], place: str) -> Self:
        """Validate a table. The error has one line per problem, each starting with its place."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            problems = error.errors()
        # A key that takes several kinds of value has a problem for each kind.
        messages: dict[tuple[str, ...], list[str]] = {}
        for problem in problems:
            path, message = cls._describe(problem, given)
            messages.setdefault(path, []).append(message)
        lines = [
            f"{'.'.join([place, *path])}: {line}"
            for path, found in messages.items()
            for line in _merged(found)
            if not (line.startswith(_MUST_BE) and any(path == other[:-1] for other in messages if other))
        ]
        raise InputError("\n".join(lines))

    @classmethod
    def _describe(cls, problem: Mapping[str, Any], given: Any) -> tuple[tuple[str, ...], str]:
        """The keys that lead to a problem, and what is wrong there in the terms of a TOML file."""
        kind, location = problem["type"], problem["loc"]
        path = _keys_along(location, given)
        if kind == "missing":
            key = location[-1]
            return (path, "has too few entries") if isinstance(key, int) else ((*path, key), "is required")
        if kind == "extra_forbidden":
            return (
                ((), unknown("key", path[0], cls.model_fields)) if len(path) == 1 else (path, "unknown key")
            )
        if kind in _WORDING:
            return path, _WORDING[kind].format(**problem.get("ctx", {}))
        if noun := _NOUNS.get(kind.partition("_")[0]):
            return path, _MUST_BE + noun
        return path, problem["msg"].removeprefix("Value error, ").replace("Input should be ", _MUST_BE)


def _keys_along(location: Sequence[str | int], given: Any) -> tuple[str, ...]:
    """Pydantic's location, less the names of the types that it tried."""
    keys = []
    for part in location:
        is_key = isinstance(given, Mapping) and part in given
        if is_key or (isinstance(given, list | tuple) and isinstance(part, int) and part < len(given)):
            keys.append(str(part))
            given = given[part]
    return tuple(keys)


def _merged(messages: list[str]) -> list[str]:
    """All that a value may be as one sentence, and any other messages as they are."""
    messages = list(dict.fromkeys(messages))
    choices = [each.removeprefix(_MUST_BE) for each in messages if each.startswith(_MUST_BE)]
    others = [each for each in messages if not each.startswith(_MUST_BE)]
    listed = [*(each.replace("' or '", "', '") for each in choices[:-1]), *choices[-1:]]
    return [_MUST_BE + " or ".join(listed), *others] if choices else others
