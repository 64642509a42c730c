"""The estimators. To add one, write a subclass of `Observer` and register it here."""

from collections.abc import Mapping
from typing import Any

from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import load_registered
from softgauge_estimators.observers.base import Observer
from softgauge_estimators.observers.cross_check import CrossChecked, CrossCheckSettings

ESTIMATORS = {
    "ekf": "softgauge_estimators.observers.kalman.ekf:ExtendedKalmanFilter",
    "ukf": "softgauge_estimators.observers.kalman.ukf:UnscentedKalmanFilter",
    "mhe": "softgauge_estimators.observers.kalman.mhe:MovingHorizon",
    "luenberger": "softgauge_estimators.observers.fixed_gain.luenberger:Luenberger",
    "sliding": "softgauge_estimators.observers.fixed_gain.sliding:Sliding",
    "geometric": "softgauge_estimators.observers.fixed_gain.geometric:Geometric",
    "asymptotic": "softgauge_estimators.observers.invariant.asymptotic:Asymptotic",
    "cascade": "softgauge_estimators.observers.invariant.cascade:CascadeObserver",
    "open_loop": "softgauge_estimators.observers.open_loop:OpenLoop",
}


def build_observer(system: System, estimator: str | Mapping[str, Any], period: float) -> Observer[Any]:
    """From a name, or a table with a `kind`. Settings left out are the model's, then the estimator's."""
    default = system.model.estimator
    default = {"kind": default} if isinstance(default, str) else default
    given = {"kind": estimator} if isinstance(estimator, str) else dict(estimator)
    if "kind" not in given:
        raise InputError(f"estimator: the table needs a kind, one of {', '.join(ESTIMATORS)}")
    kind = given["kind"]
    observer_type = load_registered("estimator", kind, ESTIMATORS)
    table = {**system.model.tunings.get(kind, {}), **(default if default["kind"] == kind else {}), **given}
    del table["kind"]
    settings = observer_type.settings_type.parse(table, "estimator")
    try:
        observer: Observer[Any] = observer_type(system, settings, period)
    except ModelError as error:
        if str(error).startswith("estimator"):  # it names its own place
            raise
        raise ModelError(f"estimator: {kind} cannot be used: {error}") from None
    if isinstance(settings, CrossCheckSettings) and settings.cross_check and system.measurements:
        observer = CrossChecked(observer)
    observer.kind = kind
    return observer
