"""What a calibration tells: one summary, printed as JSON or as text."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import isfinite
from pathlib import Path

from softgauge.config import SensorConfig
from softgauge.tools.calibrate.passes import FIT
from softgauge.tools.calibrate.records import RecordedRun
from softgauge.tools.calibrate.validation import AFTER, BEFORE, MODEL_ALONE, WITH_SAMPLES, Validation
from softgauge.tools.calibrate.warnings import Summary, good_share, score_of, stray_samples, warnings_of
from softgauge.tools.replay.summary import percent
from softgauge.tools.tables import table
from softgauge_drivers.historian.table import counted
from softgauge_estimators.calibration.results import Calibration, Fitted

_NOTABLE_WIDENING = 1.5
_MOST_OUTLIERS_TOLD = 5
_MOST_NAMES_TOLD = 8


def summary(
    sensor: SensorConfig,
    records: Sequence[RecordedRun],
    calibration: Calibration,
    validation: Validation,
    out: Path,
) -> Summary:
    fitted = {each.unknown.name for each in calibration.fitted}
    functions = {key: name for name, each in sensor.model.functions.items() for key in each.parameters}
    written = validation.changes["parameters"] if isfinite(validation.widening) else {}
    narrowed = {name: keys["sd"] for name, keys in written.items() if "sd" in keys}
    forms = {each.source.name: each.prepared.timeline.form for each in records}
    found = {
        "sensor": sensor.name,
        "out": str(out),
        "steps": calibration.steps,
        "reference_values": calibration.reference_values,
        "iterations": calibration.iterations,
        "converged": calibration.converged,
        "measurement_weight": calibration.weight,
        "fitted": [_fitted(each, functions.get(each.unknown.name)) for each in calibration.fitted],
        "functions": validation.changes["functions"],
        "not_fitted": list(
            {functions.get(name, name): None for name in sensor.model.parameters if name not in fitted}
        ),
        "narrowed": narrowed,
        "correlations": validation.changes["correlations"],
        "widening": validation.widening if isfinite(validation.widening) else None,
        "sds_kept": [
            name
            for name in calibration.uncertainty.names
            if sensor.model.parameters[name].sd and name not in (*narrowed, *functions)
        ],
        "sample_sd": validation.sample_sds,
        "sample_sd_factor": validation.sample_sd_factor,
        "left_out": [each._asdict() for each in calibration.left_out],
        "outliers": [
            each._asdict() | {"time": form.text(each.time)}
            for each in calibration.outliers
            for form in [forms.get(each.run) or forms[each.run.rpartition(" batch ")[0]]]
        ],
        "runs": validation.runs,
        "notes": [
            f"{each.source.name}: {note}" if len(records) > 1 else note
            for each in records
            for note in each.prepared.notes
        ],
    }
    return found | {"warnings": [*stray_samples(records), *warnings_of(found)]}


def text(found: Summary) -> str:
    runs = ", ".join(each["run"] for each in found["runs"] if each["used_for"] == FIT)
    data = counted(found["steps"], "step")
    data += f" and {counted(found['reference_values'], 'reference value')}" * bool(found["reference_values"])
    changed = [each for each in found["fitted"] if _is_shown(each)]
    parts = [
        f"{found['sensor']}: fitted to {data} of {runs}",
        table(["changed", "unit", "before", "after", "95 % interval", "remarks"], map(_row, changed))
        if changed
        else ""
        if found["functions"]
        else "the data gives no reason to change a parameter or a level",
        *(_function_table(name, found) for name in found["functions"]),
        _score_table(found["runs"]),
        _innovation_table(found["runs"]),
        "\n".join([*_remarks(found), *_unchanged(found)]),
        "\n".join(f"warning: {line}" for line in found["warnings"]),
        f"wrote {found['out']}",
    ]
    return "\n\n".join(filter(None, parts))


def _fitted(each: Fitted, function: str | None) -> Summary:
    unknown = each.unknown
    return {
        "name": unknown.name,
        "run": unknown.run,
        "function": function,
        "changed": not each.kept,
        "unit": unknown.unit,
        "before": unknown.start,
        "value": each.value,
        "sd": each.sd,
        "interval": [each.low, each.high],
        "widened": each.widened,
        "determined": each.determined,
        "held_up": each.held_up,
        "at_limit": each.at_limit,
        "surprising": each.surprising,
        "inseparable_from": list(each.partners),
    }


def _is_shown(each: Summary) -> bool:
    """A drift of which the data only says that it is small is not worth a row."""
    is_small = each["name"].endswith(".drift") and not each["determined"] and each["value"] < each["before"]
    return bool(each["changed"] and not (is_small or each["function"] or each["name"].endswith(".scatter")))


def _function_table(name: str, found: Summary) -> str:
    function = found["functions"][name]
    values = [each for each in found["fitted"] if each["function"] == name and not each["run"]]
    ranges = ", ".join(f"{key} from {low:g} to {high:g}" for key, (low, high) in function["range"].items())
    places = list(product(*function["points"].values()))
    rows: list[list[str | float | None]] = [
        [*place, each["value"], "{:.4g} to {:.4g}".format(*each["interval"])]
        for place, each in zip(places, values, strict=False)
    ]
    lines = [f"{name} is learned for {ranges}"]
    if len(values) == len(places):
        lines.append(table([*function["points"], name, "95 % interval"], rows))
    return "\n".join(lines)


def _unchanged(found: Summary) -> Iterator[str]:
    """A line for each reason, in place of a row for each unknown."""
    names: dict[str, list[str]] = {}
    for each in found["fitted"]:
        if _is_shown(each) or each["function"] or each["name"].endswith(".scatter"):
            continue
        if each["changed"]:
            reason = "lowered, since the data shows no such drift"
        elif each["held_up"]:
            reason = "not lowered unless named"
        else:
            reason = "as before" if each["determined"] else "as before, since not determined by the data"
        names.setdefault(reason, []).append(_label(each))
    names["not fitted (name them with --fit)"] = found["not_fitted"]
    for reason, listed in names.items():
        more = len(listed) - _MOST_NAMES_TOLD
        if listed:
            yield f"{reason}: {', '.join(listed[:_MOST_NAMES_TOLD])}" + f" and {more} more" * (more > 0)


def _label(each: Summary) -> str:
    return f"{each['run']}:{each['name']}" if each["run"] else str(each["name"])


def _row(each: Summary) -> list[str | float | None]:
    low, high = each["interval"]
    digits = next((n for n in range(4, 12) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 12)
    remarks = {
        "not determined by the data": not each["determined"],
        f"inseparable from {', '.join(each['inseparable_from'])}": each["inseparable_from"],
        "at its limit": each["at_limit"],
        f"widened {each['widened']:.1f} times": each["widened"] > _NOTABLE_WIDENING,
    }
    return [
        _label(each),
        each["unit"],
        f"{each['before']:.{digits}g}",
        f"{each['value']:.{digits}g}",
        f"{low:.{digits}g} to {high:.{digits}g}",
        "; ".join(remark for remark, applies in remarks.items() if applies),
    ]


def _remarks(found: Summary) -> Iterator[str]:
    if any(each["widened"] > _NOTABLE_WIDENING for each in found["fitted"] if _is_shown(each)):
        yield "widened: the errors are not just noise: runs or spans of time disagree, or an error lasts"
    if found["measurement_weight"] < 1:
        yield (
            "the model cannot match both the measurements and the references, so the references lead: "
            f"a measured value counts for {found['measurement_weight']:.2g} of one"
        )
    for each in found["outliers"][:_MOST_OUTLIERS_TOLD]:
        yield "{run}: {variable} = {value:.5g} near {time} is far off and counts little".format(**each)
    if (more := len(found["outliers"]) - _MOST_OUTLIERS_TOLD) > 0:
        yield f"and {counted(more, 'more reference value')} like that"
    for each in found["left_out"]:
        yield "{run}: left out {0} of {signal}: {reason}".format(counted(each["readings"], "reading"), **each)
    if found["narrowed"]:
        wider = (
            f", {found['widening']:g} times wider so that the band holds"
            if (found["widening"] or 1) > 1
            else ""
        )
        yield f"the band now has the joint uncertainty of {', '.join(found['narrowed'])}{wider}"
    if found["sds_kept"]:
        yield f"no reference bears out a narrower band, so the sd stays: {', '.join(found['sds_kept'])}"
    factor = found["sample_sd_factor"]
    for name, sd in found["sample_sd"].items():
        raised = f", {factor:g} times its scatter, so that samples do no harm" if factor > 1 else ""
        yield f"a sample of {name} that states no sd now gets {sd:g}{raised}"


def _score_table(runs: Sequence[Summary]) -> str:
    titles = {BEFORE: "RMSE before", AFTER: "after", WITH_SAMPLES: "with samples", MODEL_ALONE: "model alone"}
    stages = [stage for stage in titles if stage in runs[0]]
    rows = [
        [
            *(each["run"], each["used_for"], after["variable"], after["unit"]),
            *(score_of(each, stage, after["variable"]).get("rmse") for stage in stages),
            percent(after["coverage"]),
            f"{after['points']:,}",
        ]
        for each in runs
        for after in each[AFTER]["scores"]
    ]
    header = ["run", "used for", "estimate", "unit", *map(titles.__getitem__, stages)]
    return table([*header, "in 95 % band", "points"], rows) if rows else ""


def _innovation_table(runs: Sequence[Summary]) -> str:
    rows: list[list[str | float | None]] = []
    for each in runs:
        about = [
            each["run"],
            each["used_for"],
            percent(good_share(each, BEFORE)),
            percent(good_share(each, AFTER)),
        ]
        for name, after in each[AFTER]["innovations"].items():
            figures = each[BEFORE]["innovations"][name]["sd"], after["sd"], after["autocorrelation"]
            rows.append([*about, name, *(None if n is None else f"{n:.2f}" for n in figures)])
            about = [""] * len(about)
    header = ["run", "used for", "good before", "after", "innovations of", "sd before", "after"]
    return table([*header, "autocorrelation"], rows) if rows else ""
