"""The base of every table of settings: declared once, immutable, and strict about unknown keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import seconds

Duration = Annotated[float, BeforeValidator(seconds), Field(gt=0)]
"""Seconds, given as a number or as text such as "5 min"."""
Delay = Annotated[float, BeforeValidator(seconds), Field(ge=0)]
"""A duration that may be zero."""


class Settings(BaseModel):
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
            raise InputError("\n".join(cls._describe(each, place) for each in error.errors())) from None

    @classmethod
    def _describe(cls, problem: Mapping[str, Any], place: str) -> str:
        path = [str(part) for part in problem["loc"]]
        if problem["type"] == "extra_forbidden" and len(path) == 1:
            return f"{place}: {unknown('key', path[0], cls.model_fields)}"
        wording = {"extra_forbidden": "unknown key", "missing": "is required"}
        message = wording.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        return f"{'.'.join([place, *path])}: {message}"
