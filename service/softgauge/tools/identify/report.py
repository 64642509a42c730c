"""What `identify` prints: a summary as JSON data, and the same as text."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

from softgauge.tools.identify.study import IdentificationResult
from softgauge.tools.loop_report import margins_text
from softgauge.tools.tables import table
from softgauge_estimators.identification.fit import Fit
from softgauge_estimators.identification.study import Check
from softgauge_estimators.identification.tuning import Tuning

_PARAMETERS = ("gain", "time_constant", "dead_time")


def summary(findings: IdentificationResult) -> dict[str, Any]:
    request = findings.request
    study = findings.study
    return {
        "input": request.input,
        "output": request.output,
        "input_unit": findings.units[0],
        "output_unit": findings.units[1],
        "samples": len(study.record.time),
        "period": study.record.period,
        **_models(study.fits),
        "held_back": study.held_back and {"from": study.held_back.start, **_errors(study.held_back)},
        "validation": [{"file": str(path), **_errors(check)} for path, check in findings.checks.items()],
        "steps": [
            {
                "time": step.time,
                "from": step.before,
                "to": step.after,
                "problem": step.problem,
                **_models(step.fits),
            }
            for step in findings.steps
        ],
        "tunings": [_tuning(tuning, request.percent_factor) for tuning in study.tunings],
        "warnings": study.warnings,
    }


def _models(fits: Sequence[Fit]) -> dict[str, Any]:
    if not fits:
        return {}
    first, second = ({**_parameters(fit), "rmse": fit.rmse} for fit in fits)
    return {**first, "second_order": {**second, "lags": fits[1].process.lags}}


def _parameters(fit: Fit) -> dict[str, float]:
    values = {name: value for name, value in fit.process._asdict().items() if value is not None}
    return values | {f"{name}_sd": getattr(fit.sds, name) for name in values}


def _errors(check: Check) -> dict[str, float]:
    return dict(zip(("rmse", "second_order_rmse"), check.rmses, strict=True))


def _tuning(tuning: Tuning, percent_factor: float | None) -> dict[str, Any]:
    gain_margin, phase_margin = (margin if isfinite(margin) else None for margin in tuning.margins)
    return {
        "form": tuning.gains.form,
        "rule": tuning.rule,
        "speed": tuning.speed,
        **tuning.gains._asdict(),
        "gain_percent": percent_factor and percent_factor * tuning.gains.gain,
        "gain_margin": gain_margin,
        "phase_margin": phase_margin,
        "robust": tuning.robust,
    }


def text(found: dict[str, Any]) -> str:
    moved, answer = (found[f"{side}_unit"] or found[side] for side in ("input", "output"))
    second = found["second_order"]
    size = f"{found['samples']} samples fitted, period {found['period']:.4g} s"
    models = [
        [
            label,
            *(f"{model[key]:.4g} ± {model[key + '_sd']:.2g}" for key in _PARAMETERS),
            model.get("damping"),
            model["rmse"],
        ]
        for label, model in (("first order", found), ("second order", second))
    ]
    columns = [f"gain {answer}/{moved}", "time constant s", "dead time s"]
    parts = [
        f"{found['output']} from {found['input']}: {size}",
        table(["model", *columns, "damping", "RMSE"], models),
    ]
    if second["lags"]:
        parts[-1] += "\nThe second-order model is lags of {:.4g} s and {:.4g} s in series.".format(
            *second["lags"]
        )

    checks = [(each["file"], each) for each in found["validation"]]
    if held_back := found["held_back"]:
        checks.insert(0, (f"held back, from {held_back['from']:.0f} s", held_back))
    if checks:
        rows = [[label, each["rmse"], each["second_order_rmse"]] for label, each in checks]
        parts.append(table(["RMSE of the prediction", "first order", "second order"], rows))

    if found["steps"]:
        keys = ("time", "from", "to", *_PARAMETERS, "rmse")
        rows = [[step.get(key) for key in keys] for step in found["steps"]]
        problems = [
            f"step at {step['time']:g} s: {step['problem']}" for step in found["steps"] if step["problem"]
        ]
        parts.append("\n".join([table(["step at s", "from", "to", *columns, "RMSE"], rows), *problems]))
    parts.append(_tunings(found["tunings"], f"{moved}/{answer}"))
    if "loops" in found:
        parts.append(margins_text(found["loops"]))
    return "\n\n".join(parts + [f"warning: {warning}" for warning in found["warnings"]])


def _tunings(tunings: list[dict[str, Any]], unit: str) -> str:
    columns = {
        "form": "form",
        "rule": "rule",
        "speed": "speed",
        "gain": f"gain {unit}",
        "gain_percent": "gain %/%",
        "reset_time": "reset s",
        "derivative_time": "derivative s",
        "gain_margin": "gain margin",
        "phase_margin": "phase margin deg",
    }
    notes = [
        "Ideal form, error = set point - output. A fragile loop has a gain margin under 2 or under 30 deg."
    ]
    if tunings[0]["gain_percent"] is None:
        del columns["gain_percent"]
        notes.append("For gains in percent of span, give --output-span, and --input-span unless it is 0 100.")
    rows = [[*(each[key] for key in columns), _verdict(each)] for each in tunings]
    return "\n".join([table([*columns.values(), ""], rows), *notes])


def _verdict(tuning: dict[str, Any]) -> str:
    return "" if tuning["robust"] else "unstable" if (tuning["gain_margin"] or 2) <= 1 else "fragile"
