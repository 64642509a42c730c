"""Node ids as people write them, and their meaning on a server whose namespace table may change."""

import re
from base64 import b64decode
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote
from uuid import UUID

from softgauge_estimators.naming import unknown

if TYPE_CHECKING:
    from asyncua import ua

_FORM = re.compile(r"(?:nsu=(?P<uri>[^;]+);|ns=(?P<index>\d+);)?(?P<kind>[isgb])=(?P<name>.+)")
_IDENTIFIERS = {"i": int, "s": str, "g": UUID, "b": lambda text: b64decode(text, validate=True)}


class TagError(Exception):
    """One tag cannot be used, though the connection is fine."""


class Address(NamedTuple):
    namespace: str | int
    identifier: int | str | UUID | bytes

    @staticmethod
    @cache
    def parse(text: str) -> "Address":
        if match := _FORM.fullmatch(text):
            try:
                identifier = _IDENTIFIERS[match["kind"]](match["name"])  # type: ignore[operator]
            except ValueError:
                identifier = -1
            if not isinstance(identifier, int) or 0 <= identifier < 2**32:
                return Address(match["uri"] or int(match["index"] or 0), identifier)
        raise ValueError(f'{text!r} is not a node id such as "nsu=urn:plant;s=FT101" or "nsu=urn:plant;i=7"')


@cache
def member_path(member: str) -> tuple[str | int, ...]:
    """The names and array indexes in "Loops[2].PV"."""
    path: list[str | int] = []
    for part in member.split("."):
        if not (match := re.fullmatch(r"([^\[\]]+)(?:\[(\d+)\])?", part)):
            raise ValueError(f'{member!r} is not a member such as "Flow" or "Loops[2].PV"')
        path += [match[1], int(match[2])] if match[2] else [match[1]]
    return tuple(path)


class Namespaces:
    """A server's namespace table. An index stands for the URI it had when we first saw it."""

    def __init__(self, uris_by_index: dict[int, str]) -> None:
        self.uris: Sequence[str] = ()
        self._pinned = uris_by_index

    def uri(self, namespace: str | int) -> str:
        if isinstance(namespace, str):
            return namespace if namespace in self.uris else unquote(namespace)  # ";" is written "%3B"
        if namespace not in self._pinned:
            if namespace >= len(self.uris):
                raise TagError(f"the server has no namespace with index {namespace}")
            self._pinned[namespace] = self.uris[namespace]
        return self._pinned[namespace]

    def resolve(self, node: str) -> "ua.NodeId":
        from asyncua import ua  # slow to import, and checking a configuration does without it

        namespace, identifier = Address.parse(node)
        if namespace == 0:
            return ua.NodeId(identifier)
        uri = self.uri(namespace)
        if uri not in self.uris:
            raise TagError(unknown("namespace", uri, filter(None, self.uris)))
        return ua.NodeId(identifier, self.uris.index(uri))
