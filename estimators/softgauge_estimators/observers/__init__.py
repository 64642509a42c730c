"""The estimators. To add one, write a subclass of `Observer` and register it here."""

from collections.abc import Mapping
from typing import Any

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import load_registered
from softgauge_estimators.observers.base import Observer

ESTIMATORS = {
    "ekf": "softgauge_estimators.observers.ekf:ExtendedKalmanFilter",
    "open_loop": "softgauge_estimators.observers.open_loop:OpenLoop",
}


def build_observer(system: System, estimator: str | Mapping[str, Any], period: float) -> Observer[Any]:
    """From a name, or a table with a `kind`. Settings left out come from the model, then from the estimator."""
    default = system.model.estimator
    default = {"kind": default} if isinstance(default, str) else default
    given = {"kind": estimator} if isinstance(estimator, str) else dict(estimator)
    if "kind" not in given:
        raise InputError(f"estimator: the table needs a kind, one of {', '.join(ESTIMATORS)}")
    kind = given["kind"]
    observer_type = load_registered("estimator", kind, ESTIMATORS)
    table = {**system.model.tunings.get(kind, {}), **(default if default["kind"] == kind else {}), **given}
    del table["kind"]
    observer: Observer[Any] = observer_type(
        system, observer_type.settings_type.parse(table, "estimator"), period
    )
    observer.kind = kind
    return observer
