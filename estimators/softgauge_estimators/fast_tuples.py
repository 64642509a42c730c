"""A quick way to make a named tuple, for code that runs at every step."""

from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar

_T = TypeVar("_T", bound=tuple[Any, ...])


def maker(kind: type[_T]) -> Callable[[tuple[Any, ...]], _T]:
    """Takes one tuple of all fields, defaults included. It is twice as fast as calling `kind`."""
    return MethodType(tuple.__new__, kind)
