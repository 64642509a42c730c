"""The base of every table of settings: declared once, immutable, and strict about unknown keys."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import seconds

Duration = Annotated[float, BeforeValidator(seconds), Field(gt=0)]
"""Seconds, given as a number or as text such as "5 min"."""
Delay = Annotated[float, BeforeValidator(seconds), Field(ge=0)]
"""A duration that may be zero."""

KeyPath = tuple[str, ...]

_MUST_BE = "must be "
_WORDING = {
    "too_short": "has too few entries: at least {min_length}, not {actual_length}",
    "too_long": "has too many entries: at most {max_length}, not {actual_length}",
    "string_too_short": "is empty or too short",
    "string_too_long": "must have at most {max_length} characters",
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
            problems = described_problems(error.errors(), given, cls.model_fields)
        raise InputError("\n".join(f"{'.'.join([place, *path])}: {message}" for path, message in problems))


def described_problems(
    problems: Iterable[Mapping[str, Any]], given: Any, keys: Iterable[str] = ()
) -> list[tuple[KeyPath, str]]:
    """Pydantic's problems with `given`, in the user's terms. `keys` are those that its top level may have."""
    messages: dict[KeyPath, list[str]] = {}  # a key that takes several kinds of value has a problem for each
    for problem in problems:
        path, message = _describe(problem, given, keys)
        messages.setdefault(path, []).append(message)
    of_the_right_kind = {path[:-1] for path in messages if path}
    return [
        (path, message)
        for path, found in messages.items()
        for message in _merged(found)
        if not (path and path in of_the_right_kind and message.startswith(_MUST_BE))
    ]


def _describe(problem: Mapping[str, Any], given: Any, keys: Iterable[str]) -> tuple[KeyPath, str]:
    kind = problem["type"]
    path = _keys_along(problem["loc"], given)
    if kind == "missing":
        key = problem["loc"][-1]
        return (path, "has too few entries") if isinstance(key, int) else ((*path, key), "is required")
    if kind == "extra_forbidden":
        return ((), unknown("key", path[0], keys)) if len(path) == 1 else (path, "unknown key")
    if kind in _WORDING:
        return path, _WORDING[kind].format(**problem.get("ctx", {}))
    if noun := _NOUNS.get(kind.partition("_")[0]):
        return path, _MUST_BE + noun
    return path, problem["msg"].removeprefix("Value error, ").replace("Input should be ", _MUST_BE)


def _keys_along(location: Sequence[str | int], given: Any) -> KeyPath:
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
