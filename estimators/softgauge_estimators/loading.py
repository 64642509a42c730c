"""Getting a model from the name of a built-in plant or from a user's file, written or learned."""

import inspect
import re
import runpy
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from softgauge_estimators.batch.advisors import declared_advisors
from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.learning.building import build_model
from softgauge_estimators.learning.stored import read_learned
from softgauge_estimators.model.expressions import POWER_HINT
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model_imports import ModelFolderImporter
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.plants import PLANTS, load_plant


def load_model(reference: str, folder: Path, options: Mapping[str, Any] | None = None) -> Model:
    """`reference` is a plant's name, a learned `file.json`, or `file.py:name` for a model or its function.

    A Python file is code and is run, and can import from its folder. `options` are the function's arguments.
    """
    file, _, name = reference.rpartition(":") if ".py:" in reference else (reference, "", "model")
    if reference in PLANTS:
        return _built(load_plant(reference).build, options or {})
    if not file.endswith((".py", ".json")):
        raise ModelError(f'{unknown("plant", reference, PLANTS)}. A model of your own is "file.py:model"')
    path = folder / file
    if not path.is_file():
        raise ModelError(f"there is no model file {path}")
    if path.suffix == ".json":
        return _built(lambda: build_model(read_learned(path)), options or {})
    importer = ModelFolderImporter(path)
    try:
        with importer.importable():
            model = _picked(runpy.run_path(str(path)), name, options or {})
        _check(model)
    except (Exception, SystemExit) as error:
        raise ModelError(_located(error, path, importer)) from error
    return model


def _picked(defined: Mapping[str, Any], name: str, options: Mapping[str, Any]) -> Model:
    if name not in defined:
        models = [key for key, value in defined.items() if isinstance(value, Model)]
        raise ModelError(unknown("model", name, models))
    found = defined[name]
    if isinstance(found, Model) and options:
        raise ModelError(f"options need a function that returns a model, but {name!r} is a model")
    model = _built(found, options) if callable(found) else found
    if not isinstance(model, Model):
        raise ModelError(f"{name!r} must be a Model or a function that returns one")
    return model


def _check(model: Model) -> None:
    """What can be judged only of the finished model, so that it is reported with its file."""
    published = [each.name for each in System(model).published]
    published += [each.name for advisor in declared_advisors(model) for each in advisor.variables]
    if model.headline not in (None, *published):
        raise ModelError(f"headline: {unknown('estimate', str(model.headline), published)}")
    for kind in model.tunings:
        if kind not in ESTIMATORS:
            raise ModelError(f"tune: {unknown('estimator', kind, ESTIMATORS)}")


def _built(build: Callable[..., Model], options: Mapping[str, Any]) -> Model:
    accepted = inspect.signature(build).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for key in options:
            if key not in accepted:
                raise ModelError(f"options: {unknown('option', key, accepted)}")
    return build(**options)


def _located(error: BaseException, path: Path, importer: ModelFolderImporter) -> str:
    """The cause, at the last line of the user's own code that was reached."""
    if isinstance(error, SyntaxError):
        return f"{error.filename or path}, line {error.lineno}: {error.msg}"
    places = [
        f"{frame.filename}, line {frame.lineno}"
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == str(path) or importer.holds(frame.filename)
    ]
    return f"{places[-1] if places else path}: {_cause(error)}"


def _cause(error: BaseException) -> str:
    """Python's own message, unless it speaks of the insides of softgauge, NumPy or CasADi."""
    text = str(error)
    if isinstance(error, InputError):
        return text
    if "operand type(s) for ^" in text:
        return POWER_HINT
    if re.search(r"\bExpr\b|\bufunc\b|overloaded function", text):
        operator = re.search(r"for (\S+)(?: or pow\(\))?: '", text)
        subject = (
            f"`{operator[1]}` cannot join these operands" if operator else "this call cannot take a formula"
        )
        return f"{subject}; a formula takes numbers, + - * / **, comparisons and the functions from softgauge"
    return f"{type(error).__name__}: {text.removeprefix('Quantities.')}"
