"""The calibrated configuration: the user's own text, with the fitted numbers written into it."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable, Table, Whitespace

from softgauge.config import Config, SensorConfig
from softgauge.config.document import read_text
from softgauge.tools.sample_config import sample_config
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_estimators.calibration.results import Changes

Tables = MutableMapping[str, Any]
_HEADING, _INTERVAL = "# Calibrated by softgauge on ", "95 %: "
_BARE_KEY = {"parameters": "value", "states": "initial"}
_KEY_PAIR = ("certificate", "private_key")
_SOURCE_PATHS = (*_KEY_PAIR, "server_certificate", "trusted", "user_certificate", "user_private_key")
_PATHS = (
    *(("sources", "*", key) for key in _SOURCE_PATHS),
    ("sources", "*", "password", "file"),
    *((server, key) for server in ("http", "opcua") for key in _KEY_PAIR),
    ("http", "token", "file"),
    ("opcua", "clients"),
    ("storage", "state_dir"),
    ("sensors", "*", "model"),
)


def starting_text(config: Config, sensor: SensorConfig, wired: Collection[str]) -> str:
    """The file's text; for a built-in plant, what `init` prints for the signals that the data has."""
    if config.path:
        return read_text(config.path)
    document = tomlkit.parse(sample_config([SimulatedPlant(sensor.reference)]))
    tables: Any = document["sensors"]
    signals = tables[sensor.name]["signals"]
    for name in list(signals):
        if name in wired:
            _in_model_unit(signals[name], sensor.units[name])
        else:
            del signals[name]
    return document.as_string()


def calibrated_text(
    text: str,
    config: Config,
    sensor: SensorConfig,
    out: Path,
    changes: Changes,
    *,
    wired: Collection[str],
    sample_sds: Mapping[str, float] = {},
    runs: Collection[str] = (),
    intervals: Mapping[str, tuple[float, float]] = {},
) -> str:
    """`wired` are the signals that were in use. `intervals` become comments on parameters."""

    def edit(document: Tables) -> Tables:
        _rebase(document, config.folder.resolve(), out.absolute().parent.resolve())
        own = document["sensors"][sensor.name]
        for group, bare_key in _BARE_KEY.items():
            for name, keys in changes.get(group, {}).items():
                _merge(_table(own, group), name, keys, bare_key)
                if name in intervals:
                    _annotate(own[group], name, *intervals[name])
        for name, keys in changes.get("functions", {}).items():
            function = _table(_table(own, "functions", holds_tables=True), name)
            for key, value in keys.items():
                _put(function, key, _compact(function, value))
        _replace_correlations(own, changes.get("correlations", {}))
        for name, sd in sample_sds.items():
            _put(_table(_table(own, "quality", holds_tables=True), "sample_sd"), name, sd)
        signals = changes.get("inputs", {}) | changes.get("measurements", {})
        # Listing one signal ends the default of using all, so the others have to be listed as well.
        for name in wired if signals else ():
            if name in signals or not sensor.signals or name in sensor.model.measurements:
                signal = _table(_table(own, "signals", holds_tables=True), name)
                _set_signal(signal, signals.get(name, {}), sensor.units[name])
        return document

    text = re.sub(rf"\A{_HEADING}.*\n", "", text)
    expected, written = edit(tomllib.loads(text)), None
    # tomlkit cannot edit every layout that TOML allows. The numbers matter more than the comments.
    with suppress(TOMLKitError, ValueError):
        kept = tomlkit.dumps(edit(tomlkit.parse(text)))
        written = kept if tomllib.loads(kept) == expected else None
    names = re.sub(r"[\x00-\x1f\x7f]", " ", ", ".join(runs))
    return f"{_HEADING}{names}.\n{written or tomlkit.dumps(expected)}"


def _set_signal(signal: Tables, keys: Mapping[str, float], model_unit: str) -> None:
    if "noise" in keys:
        settings = Conditioning(**{k: v for k, v in signal.items() if k in ("unit", "gauge", "difference")})
        scale = Conditioner(settings, model_unit).to_model.scale
        _put(signal, "noise", float(f"{keys['noise'] / scale:.6g}"))
    if "delay" in keys:
        _put(signal, "delay", f"{keys['delay']:.9g} s")


def _replace_correlations(sensor: Tables, rows: Mapping[str, Mapping[str, float]]) -> None:
    for others in sensor.get("correlations", {}).values():
        for name in rows.keys() & others.keys():
            del others[name]
    for name, others in rows.items():
        table = _table(sensor, "correlations")
        _put(table, name, _compact(table, others))


def _compact(within: Tables, value: Any) -> Any:
    """A table on one line, and rows of numbers on a line each."""
    if type(within) is dict:
        return value
    if isinstance(value, Mapping):
        entry = tomlkit.inline_table()
        entry.update(value)
        return entry
    return tomlkit.item(value).multiline(isinstance(value[0], list))


def _table(within: Tables, key: str, *, holds_tables: bool = False) -> Tables:
    if key not in within:
        plain = type(within) is dict
        inline = isinstance(within, InlineTable)
        _put(within, key, {} if plain else tomlkit.inline_table() if inline else tomlkit.table(holds_tables))
    found: Tables = within[key]
    return found


def _put(table: Tables, key: str, value: Any) -> None:
    """Above the comments that end the table after a blank line, since those speak of what comes next."""
    body, ending = _last_lines(table), list[Any]()
    for index in reversed(range(len(body))):
        if body[index][0] is not None:
            break
        if isinstance(body[index][1], Whitespace):
            ending, body[index:] = body[index:] + ending, []
    table[key] = value
    _last_lines(table).extend(ending)


def _last_lines(table: Any) -> list[Any]:
    """tomlkit's pairs of key and item, of the table within this one that is written last."""
    body: list[Any] = table.value.body if isinstance(table, Table) else []
    return _last_lines(body[-1][1]) if body and isinstance(body[-1][1], Table) else body


def _merge(table: Tables, name: str, keys: Mapping[str, Any], bare_key: str) -> None:
    old = table.get(name)
    if isinstance(old, MutableMapping):
        for key, value in keys.items():
            _put(old, key, value)
        return
    merged = ({} if old is None else {bare_key: old}) | dict(keys)
    if list(merged) == [bare_key]:
        _put(table, name, merged[bare_key])
    else:
        entry = {} if type(table) is dict else tomlkit.inline_table()
        entry.update({key: getattr(value, "unwrap", lambda v=value: v)() for key, value in merged.items()})
        _put(table, name, entry)


def _annotate(table: Tables, name: str, low: float, high: float) -> None:
    """Never in place of a comment of the user's."""
    if isinstance(table, Table):
        entry: Any = table.value.item(name)
        if not isinstance(entry, Table) and entry.trivia.comment[: len(_INTERVAL) + 2] in (
            "",
            f"# {_INTERVAL}",
        ):
            entry.comment(f"{_INTERVAL}{low:.5g} to {high:.5g}")
            entry.trivia.comment_ws = "  "


def _rebase(document: Tables, old: Path, new: Path) -> None:
    """Make the relative paths lead to the same places from the new file's folder."""
    for *place, key in _PATHS if old != new else ():
        for table in _found(document, place):
            written = str(table.get(key, ""))
            file, name = re.match(r"(.*?)((?:(?<=\.py):\w+)?)$", written).groups()  # type: ignore[union-attr]
            if file and not Path(file).is_absolute() and (key != "model" or file.endswith((".py", ".json"))):
                table[key] = _path_from(new, old / file).as_posix() + name


def _found(table: Any, place: list[str]) -> Iterator[Tables]:
    if not isinstance(table, MutableMapping):
        return
    if not place:
        yield table
        return
    for key in list(table) if place[0] == "*" else place[:1]:
        yield from _found(table.get(key), place[1:])


def _path_from(folder: Path, path: Path) -> Path:
    """Relative, so that both can be moved together, unless they have no folder in common."""
    related = folder.parts[:2] == path.parts[:2]
    return Path(os.path.relpath(path, folder)) if related else path


def _in_model_unit(signal: Tables, unit: str) -> None:
    """A signal's `unit` is also that of its column, and a plant's name means data in the model's units."""
    to_model = Conditioner(Conditioning(unit=str(signal["unit"])), unit).to_model
    signal["unit"] = unit
    if (to_model.scale, to_model.offset) == (1, 0):
        return

    def tidy(number: float) -> float:
        return float(f"{number:.12g}")

    for key in signal.keys() & {"range", "limits"}:
        signal[key] = [tidy(to_model(float(end))) for end in signal[key]]
    if "accuracy" in signal:
        signal["accuracy"] = tidy(float(signal["accuracy"]) * to_model.scale)
    if "card" not in signal:
        keys = {"scale": to_model.scale, "offset": to_model.offset}
        signal.update({key: tidy(value) for key, value in keys.items() if value not in (0, 1)})
