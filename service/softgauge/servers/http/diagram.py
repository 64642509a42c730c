"""Reading a model's SVG diagram. Only shapes and text from an allow-list reach the operator page."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.parsers import expat

from softgauge.config.sensors import SensorConfig
from softgauge.runtime.installation import LiveSensor
from softgauge.servers.http.documents import DiagramElement
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

_MOST_BYTES = 1_000_000
_MOST_DEPTH = 50
_OWN_NAMESPACES = ("", "http://www.w3.org/2000/svg", "http://www.w3.org/1999/xlink")
_PREFIX = "diagram-"
"""Put before ids and classes, so that they cannot meet those of the page."""

_ELEMENTS = {
    *("svg", "g", "defs", "symbol", "use", "title", "desc", "text", "tspan"),
    *("path", "rect", "circle", "ellipse", "line", "polyline", "polygon"),
    *("marker", "pattern", "clipPath", "linearGradient", "radialGradient", "stop"),
}
_TEXT_ELEMENTS = {"text", "tspan", "title", "desc"}
_STYLE_ATTRIBUTES = {
    *("color", "opacity", "display", "visibility", "overflow", "paint-order", "vector-effect", "clip-path"),
    *("fill", "fill-opacity", "fill-rule", "stop-color", "stop-opacity"),
    *("stroke", "stroke-width", "stroke-opacity", "stroke-linecap", "stroke-linejoin", "stroke-miterlimit"),
    *("stroke-dasharray", "stroke-dashoffset", "marker-start", "marker-mid", "marker-end"),
    *("font-family", "font-size", "font-style", "font-weight", "letter-spacing"),
    *("text-anchor", "dominant-baseline", "baseline-shift"),
}
_ATTRIBUTES = _STYLE_ATTRIBUTES | {
    *("x", "y", "dx", "dy", "x1", "y1", "x2", "y2", "cx", "cy", "fx", "fy", "r", "rx", "ry", "d", "points"),
    *("width", "height", "viewBox", "preserveAspectRatio", "transform", "offset", "spreadMethod"),
    *("refX", "refY", "orient", "markerWidth", "markerHeight", "markerUnits", "clipPathUnits"),
    *("gradientUnits", "gradientTransform", "patternUnits", "patternContentUnits", "patternTransform"),
}
_FUNCTIONS = {"rgb", "rgba", "hsl", "hsla", "translate", "scale", "rotate", "matrix", "skewx", "skewy"}
_OWN_URL = re.compile(r"""url\(\s*['"]?#([\w.:-]+)['"]?\s*\)""")
_LIVE_MARKS = {"data-estimate": "estimate", "data-signal": "signal"}
_ADVICE = {
    "style": "save it with presentation attributes or inline styles",
    "image": "draw it with shapes",
    "foreignObject": "save its labels as plain SVG text",
}


def load_diagrams(sensors: Mapping[str, LiveSensor]) -> dict[str, DiagramElement]:
    """By sensor. Each file is read once; the error has a line for each that cannot be shown."""
    users: dict[Path, list[SensorConfig]] = {}
    for live in sensors.values():
        if path := live.config.model.diagram:
            users.setdefault(path, []).append(live.config)
    diagrams: dict[str, DiagramElement] = {}
    problems = []
    for path, configs in users.items():
        estimates = {each.name for config in configs for each in sensors[config.name].sensor.variables}
        model = configs[0].model
        names = {
            "estimate": {*estimates, *model.states, *model.parameters, *model.rates, *model.outputs},
            "signal": {name for config in configs for name in config.units},
        }
        try:
            diagrams |= dict.fromkeys((each.name for each in configs), read_diagram(path, names))
        except InputError as error:
            problems.append(f"sensors.{configs[0].name}.model: {error}")
    if problems:
        raise InputError("\n".join(problems))
    return diagrams


def read_diagram(path: Path, names: Mapping[str, set[str]]) -> DiagramElement:
    """`names` has what an "estimate" and a "signal" may be called."""
    reader = _Reader(names)
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"it is larger than {_MOST_BYTES // 1_000_000} MB")
        reader.parser.Parse(path.read_bytes(), True)
    except OSError as error:
        raise InputError(f"diagram {path}: {error.strerror}") from None
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(f"diagram {path}, line {error.lineno}: this is not XML: {problem}") from None
    except (InputError, ValueError, LookupError) as error:  # the last two for a strange encoding
        raise InputError(f"diagram {path}, line {reader.line}: {error}") from None
    return reader.root


class _Reader:
    """Builds the tree. It skips a drawing program's own data, and refuses what could run or load."""

    def __init__(self, names: Mapping[str, set[str]]) -> None:
        self.root: DiagramElement
        self.line = 1
        self._names = names
        self._open: list[DiagramElement] = []
        self._skipped_depth = 0
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self._entity

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.line = self.parser.CurrentLineNumber
        namespace, _, tag = name.rpartition(" ")
        if not self._open and (tag != "svg" or namespace not in _OWN_NAMESPACES):
            raise InputError(f"it must start with <svg>, not <{tag}>")
        if tag == "script":
            raise InputError("a diagram may not have a script")
        if self._skipped_depth or namespace not in _OWN_NAMESPACES or tag == "metadata":
            self._skipped_depth += 1
            return
        if tag not in _ELEMENTS:
            raise InputError(f"a diagram may not have <{tag}>: {_ADVICE.get(tag, 'remove it')}")
        if len(self._open) >= _MOST_DEPTH:
            raise InputError(f"its groups are nested more than {_MOST_DEPTH} deep")
        element: DiagramElement = {"tag": tag, "attributes": self._attributes(attributes), "children": []}
        if self._open:
            self._open[-1]["children"].append(element)
        else:
            _make_scalable(element["attributes"])
            self.root = element
        self._open.append(element)

    def _end(self, name: str) -> None:
        if self._skipped_depth:
            self._skipped_depth -= 1
            return
        element = self._open.pop()
        for mark in _LIVE_MARKS.keys() & element["attributes"].keys():
            if not _has_text(element):
                raise InputError(f'{mark}="{element["attributes"][mark]}" must be on a text or its group')

    def _text(self, text: str) -> None:
        if not self._skipped_depth and self._open[-1]["tag"] in _TEXT_ELEMENTS:
            self._open[-1]["children"].append(text)

    def _entity(self, name: str, *declaration: object) -> None:
        self.line = self.parser.CurrentLineNumber
        raise InputError(f"a diagram may not declare an entity, such as {name!r}")

    def _attributes(self, given: Mapping[str, str]) -> dict[str, str]:
        kept = {}
        for qualified, value in given.items():
            namespace, _, name = qualified.rpartition(" ")
            if namespace not in _OWN_NAMESPACES:
                continue
            if name.lower().startswith("on"):
                raise InputError(f"a diagram may not have a script, such as {name}")
            if kind := _LIVE_MARKS.get(name):
                if value not in self._names[kind]:
                    raise InputError(unknown(kind, value, self._names[kind]))
                kept[name] = value
            elif name in ("id", "class"):
                kept[name] = " ".join(_PREFIX + each for each in value.split())
            elif name == "href":
                if not value.startswith("#"):
                    raise InputError(f"a diagram may not load anything, such as {value[:80]!r}")
                kept[name] = f"#{_PREFIX}{value[1:]}"
            elif name in _ATTRIBUTES:
                kept[name] = _checked_value(value)
        # The page forbids inline styles, so they become attributes, over which they also take precedence.
        for declaration in given.get("style", "").split(";"):
            name, _, value = map(str.strip, declaration.partition(":"))
            if name in _STYLE_ATTRIBUTES:
                kept[name] = _checked_value(value)
        return kept


def _checked_value(value: str) -> str:
    """It may refer only to the diagram's own parts. A backslash could spell `url` in another way."""
    rest = _OWN_URL.sub("", value)
    if "\\" in rest or {name.lower() for name in re.findall(r"\b([A-Za-z][\w-]*+)\(", rest)} - _FUNCTIONS:
        raise InputError(f"a diagram may not load or compute anything, such as {value[:80]!r}")
    return _OWN_URL.sub(rf"url(#{_PREFIX}\1)", value)


def _make_scalable(attributes: dict[str, str]) -> None:
    """The page sets the size, which takes a `viewBox`."""
    size = [attributes.pop(name, "").removesuffix("px") for name in ("width", "height")]
    if "viewBox" not in attributes:
        if not all(re.fullmatch(r"[\d.]+", each) for each in size):
            raise InputError("<svg> needs a viewBox, or a width and a height in px")
        attributes["viewBox"] = f"0 0 {size[0]} {size[1]}"


def _has_text(element: DiagramElement) -> bool:
    children = (each for each in element["children"] if not isinstance(each, str))
    return element["tag"] == "text" or any(map(_has_text, children))
