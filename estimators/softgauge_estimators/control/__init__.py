"""Controllers behind one pure interface. A new one is a file here and a line in `CONTROLLERS`."""

from collections.abc import Mapping
from typing import Any

from softgauge_estimators.control.base import Controller, LoopContext, LoopState, Move
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import load_registered

__all__ = ["CONTROLLERS", "Controller", "LoopContext", "LoopState", "Move", "build_controller"]

CONTROLLERS = {
    "pid": "softgauge_estimators.control.pid:Pid",
    "feedforward": "softgauge_estimators.control.pid:FeedforwardOnly",
    "cascade": "softgauge_estimators.control.cascade:Cascade",
    "state_feedback": "softgauge_estimators.control.state_feedback:StateFeedback",
    "inversion": "softgauge_estimators.control.inversion:Inversion",
    "dmc": "softgauge_estimators.control.dmc:Dmc",
    "scheduled": "softgauge_estimators.control.scheduled:Scheduled",
    "self_tuning": "softgauge_estimators.control.self_tuning:SelfTuning",
}


def build_controller(
    table: Mapping[str, Any], placement: LoopContext, place: str = "controller"
) -> Controller[Any]:
    """The controller that a table of settings describes. Its `kind` is "pid" unless it says otherwise."""
    settings = dict(table)
    try:
        kind: type[Controller[Any]] = load_registered("controller", settings.pop("kind", "pid"), CONTROLLERS)
    except InputError as error:
        raise InputError(f"{place}.kind: {error}") from None
    return kind(kind.settings_type.parse(settings, place), placement, place)
