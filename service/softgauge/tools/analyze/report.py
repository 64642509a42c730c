"""What `analyze` prints: the findings in plain words, then the numbers; or all of it as JSON data."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from softgauge.tools.tables import table
from softgauge_estimators.analysis.instruments import Share
from softgauge_estimators.analysis.study import Focus, Invariant, ModelStudy

_WIDTH = 110
_SHOWN = 6
_WORTH_ADDING = 0.9
_TIME_UNITS = (("d", 86400), ("h", 3600), ("min", 60))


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
    findings = [_process(study), _seen(study), _told_apart(study), _estimators(study)]
    findings += [sentence for each in study.variables for sentence in (_error(each), _one_more(each))]
    wrapped = (
        textwrap.fill(each, _WIDTH, initial_indent="- ", subsequent_indent="  ") for each in findings if each
    )
    title = f"{study.model}, measuring {_listed(study.measurements) or 'nothing'}"
    return "\n\n".join([title, "\n".join(wrapped), *_numbers(study)])


def _process(study: ModelStudy) -> str:
    if not study.at_rest:
        return f"There is no steady state, so this is about a run of {_time(study.duration)} from the start."
    slowest = study.modes[0]
    if study.stability == "marginal":
        return f"The steady state is only marginally stable: nothing brings {slowest.states} back."
    time = _time(abs(1 / slowest.rate))
    if study.stability == "unstable":
        return f"The steady state is unstable: {slowest.states} runs away with a time constant of {time}."
    return f"The steady state is stable. Its slowest time constant is {time} ({slowest.states})."


def _seen(study: ModelStudy) -> str:
    plain, stepped = study.observability, study.observability_with_steps
    if plain.rank == plain.unknowns and not plain.faint:
        return "Every state and drifting parameter can be worked out from the measurements."
    words = [
        f"The measurements say little or nothing about {_listed(plain.faint)}."
        if plain.faint
        else "The measurements cannot separate all states and drifting parameters."
    ]
    if stepped and (helped := [name for name in plain.faint if name not in stepped.faint]):
        words.append(f"While the inputs move they do show {_listed(helped)}.")
    if study.undetectable:
        words.append(
            f"An error in {_listed(study.undetectable)} neither shows nor fades: no estimator can correct it."
        )
    elif study.undetectable_while_learning:
        words.append(
            f"At rest, an error shared by {_listed(study.undetectable_while_learning)} neither shows "
            "nor fades: fix a drifting parameter, add an instrument or give laboratory samples."
        )
    elif study.at_rest:
        words.append("Errors that do not show fade by themselves, so an estimator still settles.")
    return " ".join(words)


def _told_apart(study: ModelStudy) -> str:
    together, alike, unseen = study.parameters
    run = "A plant test with steps of the inputs" if study.observability_with_steps else "One run"
    words = [f"{run} can fit {_listed(together)}{' together' * (len(together) > 1)}."] if together else []
    words += [f"{_listed(group)} cannot be told apart." for group in alike]
    words += [f"The measurements do not feel {_listed(unseen)}."] if unseen else []
    return " ".join(words)


def _estimators(study: ModelStudy) -> str:
    refused = [each.estimator for each in study.estimators if each.refusal]
    return f"Every estimator applies{f' except {_listed(refused)}' if refused else ''}."


def _error(focus: Focus) -> str:
    sd, (first, *_) = focus.budget
    if not sd:
        return f"The model declares nothing that would make {focus.name} uncertain."
    return (
        f"Expect {focus.name} to be off by {_amount(sd, focus.unit)} (1 sd) with the ekf. "
        f"{first.share:.0%} of that variance comes from {_blamed(first)}."
    )


def _blamed(share: Share) -> str:
    if share.kind == "noise":
        return "noise and from the drift that the model allows"
    if share.kind == "parameter":
        return f"the value of {share.source}: determine it better first"
    return f"the accuracy of {share.source}: calibrate it first"


def _one_more(focus: Focus) -> str:
    singles = [each for each in focus.additions if len(each.instruments) == 1]
    indirect = [each for each in singles if each.instruments != [focus.name]]
    useful = [each for each in singles[:1] + indirect[:1] if each.sd < _WORTH_ADDING * focus.budget.sd]
    if not useful:
        return f"No further instrument would improve {focus.name} much." if singles else ""
    offers = dict.fromkeys(
        f"to {_amount(each.sd, focus.unit)} by measuring {each.instruments[0]}" for each in useful
    )
    return f"One more instrument would bring that {', or '.join(offers)}."


def _numbers(study: ModelStudy) -> Iterator[str]:
    place = "steady state" if study.at_rest else "at the end"
    values = [*study.inputs.items(), *study.values.items()]
    yield table([place, "value", "unit"], ([name, value, study.units[name]] for name, value in values))
    if study.modes:
        rows = (
            [
                each.states,
                each.rate,
                _time(abs(1 / each.rate)) if each.rate else None,
                _time(2 * math.pi / each.frequency) if each.frequency else None,
            ]
            for each in study.modes[: 2 * _SHOWN]
        )
        yield table(["slowest modes", "growth 1/s", "time constant", "oscillation"], rows)
    runs = {
        "at rest" if study.at_rest else "along the run": study.observability,
        "with input steps": study.observability_with_steps,
    }
    yield table(
        [
            f"observability over {_time(study.duration)}",
            "unknowns",
            "rank",
            "above the noise",
            "condition number",
        ],
        ([label, *each[:4]] for label, each in runs.items() if each),
    )
    if study.invariants:
        yield "\n".join(["invariants, which no rate changes", *map(_formula, study.invariants)])
    rows = (
        [
            name,
            None if settling is None else _time(settling),
            f"no: {refusal}" if refusal else "yes" + (f", without {_listed(left_out)}" if left_out else ""),
        ]
        for name, refusal, settling, left_out in study.estimators
    )
    yield table(["estimator", "settles in", "applies"], rows)
    for focus in study.variables:
        yield from _numbers_of(focus)


def _numbers_of(focus: Focus) -> Iterator[str]:
    name, unit = focus.name, "" if focus.unit == "1" else f" {focus.unit}"
    rows = (
        [each.source, each.size and _amount(each.size, each.unit or "1"), each.effect, f"{each.share:.0%}"]
        for each in focus.budget.shares
        if each.share >= 0.0005
    )
    yield table([f"error budget of {name}", "too high by", f"effect{unit}", "share"], rows)
    if focus.additions:
        best = [[each for each in focus.additions if len(each.instruments) == count] for count in (1, 2)]
        shown = best[0][:_SHOWN] + best[1][: _SHOWN // 2]
        yield table(["also measuring", f"sd of {name}{unit}"], ([_listed(names), sd] for names, sd in shown))
    if focus.sensitivities:
        yield table(
            ["1 % more of", f"moves the true {name} by{unit}"],
            list(focus.sensitivities.items())[: 2 * _SHOWN],
        )


def _formula(invariant: Invariant) -> str:
    (first, _), *terms = invariant.coefficients.items()
    words = [first, *(f"{'-' if factor < 0 else '+'} {abs(factor):.4g} {name}" for name, factor in terms)]
    return " ".join(words) + ("" if invariant.constant else "  (the coefficients vary with the state)")


def _listed(names: Sequence[str]) -> str:
    if len(names) > _SHOWN + 1:
        names = [*names[:_SHOWN], f"{len(names) - _SHOWN} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _amount(value: float, unit: str) -> str:
    return f"{value:.3g}" + ("" if unit == "1" else f" {unit}")


def _time(seconds: float) -> str:
    unit, size = next((each for each in _TIME_UNITS if seconds >= 2 * each[1]), ("s", 1))
    return f"{seconds / size:.3g} {unit}"
