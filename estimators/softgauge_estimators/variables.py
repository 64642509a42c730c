"""The description of what a sensor publishes."""

from typing import Literal, NamedTuple


class Variable(NamedTuple):
    """Describes one published estimate."""

    name: str
    unit: str
    kind: Literal["state", "parameter", "rate", "output", "advice"]
    description: str = ""
    span: tuple[float, float] | None = None
