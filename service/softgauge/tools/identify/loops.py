"""The loops of controllers on the process that a plant test gave."""

from collections.abc import Callable, Sequence

from softgauge.tools.controllers import ControllerTable, controller_tables
from softgauge.tools.identify.study import IdentificationResult
from softgauge_estimators.control import LoopContext, build_controller
from softgauge_estimators.control.connection import ConnectionSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.loop import LinearProcess, Loop
from softgauge_estimators.identification.study import IdentificationStudy

_DEFAULT_TUNING = ("PI", "IMC", "moderate")


def given_controllers(references: Sequence[str]) -> dict[str, ControllerTable]:
    for reference in references:
        if ".toml" not in reference.lower():
            raise InputError(f"--controller {reference}: here it is FILE.toml or FILE.toml:NAME")
    return controller_tables(references, {}, "")


def identified_loops(
    findings: IdentificationResult,
    tables: dict[str, ControllerTable],
    study_of: Callable[[str], IdentificationStudy],
) -> dict[str, list[Loop]]:
    """Without `tables`, of the moderate IMC tuning. `study_of` fits another column, for a cascade."""
    request = findings.request
    study = findings.study
    if not tables:
        tuning = next(each for each in study.tunings if (each.gains.form, *each[:2]) == _DEFAULT_TUNING)
        keys = {"gain": tuning.gains.gain, "reset_time": tuning.gains.reset_time}
        tables = {" ".join(_DEFAULT_TUNING): ControllerTable(keys, "the tuning")}
    placement = LoopContext(request.output, request.input, study.record.period)
    processes = {request.output: study.process}
    loops = {}
    for name, (keys, place) in tables.items():
        own = {key: value for key, value in keys.items() if key not in ConnectionSettings.model_fields}
        controller = build_controller(own, placement, place)
        for column in controller.fed_back():
            if column not in processes:
                processes[column] = study_of(column).process
        levels = {request.output: study.record.output.mean(), request.input: study.record.input.mean()}
        loops[name] = controller.loops(LinearProcess.identified(processes, placement.period), levels)
    return loops
