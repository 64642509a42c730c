"""What `analyze` prints: the findings in plain words, then the numbers; or all of it as JSON data."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from softgauge.tools.analyze.findings import findings
from softgauge.tools.analyze.wording import amount, listed, time_text
from softgauge.tools.loop_report import margins_data, margins_text
from softgauge.tools.tables import table
from softgauge_estimators.analysis.study import Invariant, ModelStudy, VariableStudy
from softgauge_estimators.control.linearisation import LinearisedLoops

_LINE_WIDTH = 110
_SHOWN_ROWS = 6


def data(value: Any) -> Any:
    """Records as tables with keys, and null for what is not a finite number."""
    if isinstance(value, tuple):
        value = value._asdict()  # type: ignore[attr-defined]
    if isinstance(value, dict):
        return {key: data(each) for key, each in value.items()}
    if isinstance(value, list):
        return [data(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def text(study: ModelStudy) -> str:
    wrapped = (
        textwrap.fill(each, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ")
        for each in findings(study)
    )
    title = f"{study.model}, measuring {listed(study.measurements) or 'nothing'}"
    return "\n\n".join([title, "\n".join(wrapped), *_numbers(study)])


def loops_data(found: Mapping[str, LinearisedLoops]) -> dict[str, Any]:
    rows = margins_data({name: each.loops for name, each in found.items()})
    return {"loops": [row | {"operating_point": found[row["controller"]].operating_point} for row in rows]}


def loops_text(found: Mapping[str, LinearisedLoops]) -> str:
    points = (
        " and ".join(f"{name} = {value:.5g}" for name, value in each.operating_point.items())
        for each in found.values()
    )
    places = [f"Linearised at {each}." for each in dict.fromkeys(points)]
    return "\n".join([margins_text(loops_data(found)["loops"]), "", *places])


def _numbers(study: ModelStudy) -> Iterator[str]:
    place = "steady state" if study.at_rest else "at the end"
    values = [*study.inputs.items(), *study.values.items()]
    yield table([place, "value", "unit"], ([name, value, study.units[name]] for name, value in values))
    if study.modes:
        rows = (
            [
                each.states,
                each.rate,
                time_text(abs(1 / each.rate)) if each.rate else None,
                time_text(2 * math.pi / each.frequency) if each.frequency else None,
            ]
            for each in study.modes[: 2 * _SHOWN_ROWS]
        )
        yield table(["slowest modes", "growth 1/s", "time constant", "oscillation"], rows)
    runs = {
        "at rest" if study.at_rest else "along the run": study.observability,
        "with input steps": study.observability_with_steps,
    }
    yield table(
        [
            f"observability over {time_text(study.duration)}",
            "unknowns",
            "rank",
            "above the noise",
            "condition number",
        ],
        ([label, *each[:4]] for label, each in runs.items() if each),
    )
    yield from _tuning_tables(study)
    if study.invariants:
        yield "\n".join(["invariants, which no rate changes", *map(_formula, study.invariants)])
    rows = (
        [
            name,
            None if settling is None else time_text(settling),
            f"no: {refusal}" if refusal else "yes" + (f", without {listed(left_out)}" if left_out else ""),
        ]
        for name, refusal, settling, left_out in study.estimators
    )
    yield table(["estimator", "settles in", "applies"], rows)
    for variable in study.variables:
        yield from _numbers_of(variable)


def _tuning_tables(study: ModelStudy) -> Iterator[str]:
    if study.learning:
        yield table(
            ["not measured", "sd at the start", f"after {time_text(study.duration)}", "unit", "halved after"],
            (
                [name, initial, final, study.units[name], None if halved is None else time_text(halved)]
                for name, initial, final, halved in study.learning
            ),
        )
    yield table(
        [f"drift over 1 {study.time_unit}", "in force", "", "start from", "unit"],
        (
            [
                each.name,
                f"{each.in_force:.2g}",
                "default" if each.is_default else "declared",
                each.suggested and f"{each.suggested:.2g}",
                "of its value" if each.relative else each.unit,
            ]
            for each in study.drifts
        ),
    )
    measures = study.nonlinearity
    rows: list[list[str | float | None]] = [
        ["inputs to states, for steps of 10 %", measures.controllability],
        ["states to readings, for the errors at the start", measures.observability],
        ["states to readings, for the errors that remain", measures.running],
    ]
    yield table(["nonlinearity", "measure"], rows)


def _numbers_of(variable: VariableStudy) -> Iterator[str]:
    name = variable.name
    unit = "" if variable.unit == "1" else f" {variable.unit}"
    rows = (
        [each.source, each.size and amount(each.size, each.unit or "1"), each.effect, f"{each.share:.0%}"]
        for each in variable.budget.shares
        if each.share >= 0.0005
    )
    yield table([f"error budget of {name}", "too high by", f"effect{unit}", "share"], rows)
    if variable.additions:
        best = [[each for each in variable.additions if len(each.instruments) == count] for count in (1, 2)]
        shown = best[0][:_SHOWN_ROWS] + best[1][: _SHOWN_ROWS // 2]
        yield table(["also measuring", f"sd of {name}{unit}"], ([listed(names), sd] for names, sd in shown))
    if variable.sensitivities:
        yield table(
            ["1 % more of", f"moves the true {name} by{unit}"],
            list(variable.sensitivities.items())[: 2 * _SHOWN_ROWS],
        )


def _formula(invariant: Invariant) -> str:
    (first, _), *terms = invariant.coefficients.items()
    words = [first, *(f"{'-' if factor < 0 else '+'} {abs(factor):.4g} {name}" for name, factor in terms)]
    return " ".join(words) + ("" if invariant.constant else "  (the coefficients vary with the state)")
