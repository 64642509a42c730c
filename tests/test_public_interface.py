"""Released names are kept for good. `public_interface.txt` lists them, a line for each place."""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest
import typer
from pydantic import SecretStr

import softgauge
from softgauge.cli import build_app
from softgauge.config import loading, sensors
from softgauge.config.analysers import AnalyserSettings
from softgauge.config.signals import OWN_KEYS
from softgauge.servers.http.app import build_app as build_http
from softgauge.servers.opcua.checks import node_names
from softgauge.servers.opcua.nodes import NAMESPACE
from softgauge.servers.opcua.state import STATUS_BY_RULE
from softgauge_drivers.cards import PRESETS, Card
from softgauge_drivers.modbus.settings import SerialOptions
from softgauge_drivers.source import PROTOCOLS, source_type
from softgauge_drivers.write_targets import StatusSettings, ValueSettings
from softgauge_estimators.control import CONTROLLERS
from softgauge_estimators.control.advisors import IdentifierSettings
from softgauge_estimators.control.connection import ConnectionSettings
from softgauge_estimators.model import tuning
from softgauge_estimators.naming import load_registered
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.plants import PLANTS, cooled_cstr, load_plant
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.laboratory.record import Record
from softgauge_estimators.sensor.quality import RULES
from softgauge_estimators.sensor.results import Estimate, Result, SampleRecord
from softgauge_estimators.sensor.settings import QualityRules
from softgauge_estimators.settings import Settings
from softgauge_estimators.variables import Variable
from tests.service.runtime.support import rigged

PINNED = Path(__file__).with_name("public_interface.txt")
SENSOR_CALLS = "step run validation reset add_sample withdraw_sample start_batch end_batch save restore"
NOT_PUBLIC = {"self", "advisors", "values", "sds", "qualities", "variables"}


def arguments(function):
    """`0:name` can also be given at that position, and `name=` can be left out."""
    listed = [each for each in inspect.signature(function).parameters.values() if each.name not in NOT_PUBLIC]
    return [
        f"{position}:" * (each.kind <= each.POSITIONAL_OR_KEYWORD)
        + each.name * (each.kind != each.POSITIONAL_ONLY)
        + "=" * (each.default is not each.empty)
        for position, each in enumerate(listed)
    ]


def python():
    yield "softgauge", softgauge.__all__
    for name in sorted({*softgauge.__all__} - {"InputError", "Quality"}):
        yield f"{name}()", arguments(getattr(softgauge, name))
    for name, method in inspect.getmembers(softgauge.Model, inspect.isfunction):
        if not name.startswith("_"):
            yield f"Model.{name}()", arguments(method)
    for name in SENSOR_CALLS.split():
        yield f"Sensor.{name}()", arguments(getattr(softgauge.Sensor, name))
    properties = [name for name, each in vars(softgauge.Sensor).items() if isinstance(each, property)]
    attributes = vars(softgauge.Sensor(load_plant("cstr").build())).keys() & {"variables", "period"}
    yield "Sensor", [name for name in (*properties, *attributes) if name not in ("time", "scores")]
    yield "Reading.bad()", arguments(softgauge.Reading.bad)
    yield "Quality", [f"{each.name}={each}={each.code}" for each in softgauge.Quality]
    attributes = {*(each.name for each in dataclasses.fields(Result)), *vars(Result)} - {"bad", *NOT_PUBLIC}
    yield "Result", sorted(name for name in attributes if not name.startswith("_"))
    for record in (Estimate, Variable, SampleRecord, Batch):
        yield record.__name__, record._fields
    yield "Record", [name for name in Record._fields if name != "scores"]


def commands():
    for name, command in typer.main.get_command(build_app()).commands.items():
        places = [each for each in command.params if each.param_type_name == "argument"]
        flags = [
            flag for each in command.params if each not in places for flag in each.opts + each.secondary_opts
        ]
        yield name, [f"{position}:{each.metavar}" for position, each in enumerate(places)] + flags


def keys(settings):
    """With the keys of inner tables, and the words that a key can be."""

    def inside(kind):
        if get_origin(kind) is Literal:
            return [f"={each}" for each in get_args(kind)]
        if get_origin(kind) is None and inspect.isclass(kind) and issubclass(kind, Settings):
            return [f".{each}" for each in keys(kind)]
        return [each for part in get_args(kind) for each in inside(part)]

    settings.model_rebuild()
    return [
        name + end
        for name, field in settings.model_fields.items()
        for end in inside(field.annotation) or [""]
    ]


def configuration():
    yield "top level", loading._KEYS
    for name, kind in inspect.get_annotations(loading.Config).items():
        if get_origin(kind) is None and inspect.isclass(kind) and issubclass(kind, Settings):
            yield name, keys(kind)
    yield "cards", [*keys(Card), *PRESETS]
    for protocol in PROTOCOLS:
        yield f"source {protocol}", keys(source_type(protocol).settings_type)
        yield f"tag {protocol}", keys(source_type(protocol).tag_type)
    yield "serial port", keys(SerialOptions)
    yield "sensors", sensors._KEYS
    yield "signals", OWN_KEYS
    yield "write", keys(ValueSettings) + keys(StatusSettings)
    yield from ((group, tuning._KEYS[group]) for group in ("parameters", "states"))
    tables = {"samples": AnalyserSettings, "quality": QualityRules, "identifiers": IdentifierSettings}
    yield from ((name, keys(each)) for name, each in (tables | {"controllers": ConnectionSettings}).items())
    for group, registry in (("estimator", ESTIMATORS), ("controller", CONTROLLERS)):
        for kind in registry:
            yield f"{group} {kind}", keys(load_registered(group, kind, registry).settings_type)


def plants():
    for name in PLANTS:
        plant = load_plant(name)
        model = plant.build()
        yield f"{name} scenarios", plant.scenarios
        for group in ("inputs", "measurements", "states", "parameters", "rates", "outputs"):
            declared = getattr(model, group).values()
            yield f"{name} {group}", [f"{each.name}[{each.unit.replace(' ', '*')}]" for each in declared]
    yield "cooled_cstr options", [*arguments(cooled_cstr.build), *cooled_cstr.COOLING]
    yield "column options", keys(import_module("softgauge_estimators.plants.column.options").ColumnOptions)


def opcua():
    yield NAMESPACE, node_names("SENSOR", [Variable("ESTIMATE", "1", "state")])


def routes(document):
    """A reply's fields are pinned by their place in it, since the names of the schemas are not public."""

    def fields(schema):
        if "$ref" in schema:
            return fields(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
        parts = [*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")]
        found = [name for part in parts if isinstance(part, dict) for name in fields(part)]
        for name, inner in schema.get("properties", {}).items():
            found += [f"{name}.{each}" for each in fields(inner)] or [name]
        return found

    def body(message):
        return fields(message.get("content", {}).get("application/json", {}).get("schema", {}))

    for path, methods in document["paths"].items():
        for method, route in methods.items():
            names = [f"?{each['name']}" for each in route.get("parameters", ()) if each["in"] == "query"]
            names += [f"<{each}" for each in body(route.get("requestBody", {}))]
            names += [
                name for code, reply in route["responses"].items() if code < "3" for name in body(reply)
            ]
            yield f"{method.upper()} {re.sub(r'{.*?}', '*', path)}", dict.fromkeys(names)


def metrics(registry):
    for family in registry.collect():
        if family.name.startswith("softgauge_"):
            labels = getattr(family, "_labelnames", ())
            yield family.name + "_total" * (family.type == "counter"), [family.type, *labels]
    yield "rules", {*RULES, *STATUS_BY_RULE}


def check(area, found):
    pinned = {}
    for line in re.search(rf"^\[{area}\]\n(.*?)(?=^\[|\Z)", PINNED.read_text(), re.M | re.S)[1].splitlines():
        if line:
            place, _, names = line.partition(" ->")
            pinned[place] = names.split()
    found = {place: list(names) for place, names in found}

    def lacking(these, there):
        gaps = {
            place: [name for name in names if name not in there.get(place, ())]
            for place, names in these.items()
        }
        return [
            f"{place} -> {' '.join(names)}" for place, names in gaps.items() if names or place not in there
        ]

    assert not lacking(pinned, found), "users rely on these names: bring them back"
    assert not lacking(found, pinned), f"if these names are good enough to keep, add them to {PINNED.name}"


@pytest.mark.parametrize("area", [python, commands, configuration, plants, opcua])
def test_no_name_is_lost_and_none_is_added_by_accident(area):
    check(area.__name__, area())


async def test_routes_and_metrics_keep_their_names(tmp_path):
    async with rigged(tmp_path) as rig:
        app = build_http(rig.service, SecretStr("unused"))
        check("routes", routes(app.openapi()))
        check("metrics", metrics(app.state.metrics))
