"""The findings of `analyze` in plain sentences."""

from softgauge.tools.analyze.wording import LISTED_NAMES, amount, listed, time_text
from softgauge_estimators.analysis.instruments import Share
from softgauge_estimators.analysis.learning import TradeOff
from softgauge_estimators.analysis.nonlinearity import MILD, STRONG
from softgauge_estimators.analysis.study import ModelStudy, VariableStudy

_WORTH_ADDING_SD_RATIO = 0.9
_HARDLY_NARROWED_SD_RATIO = 0.7
_TOO_SMALL_DRIFT_RATIO = 0.1


def findings(study: ModelStudy) -> list[str]:
    found = [f"Warning: {each}" for each in study.warnings]
    found += [_process(study), _seen(study), *map(_trade_off, study.trade_offs[:LISTED_NAMES])]
    found += [_told_apart(study), _default_drifts(study), _estimators(study), _nonlinearity(study)]
    found += [sentence for each in study.variables for sentence in (_error(each), _one_more(each))]
    return [each for each in found if each]


def _process(study: ModelStudy) -> str:
    if not study.at_rest:
        return (
            f"There is no steady state, so this is about a run of {time_text(study.duration)} from the start."
        )
    if not study.modes:
        return "The model has no balance of its own, so nothing in it settles or runs away."
    slowest = study.modes[0]
    if study.stability == "marginal":
        return f"The steady state is only marginally stable: nothing brings {slowest.states} back."
    time = time_text(abs(1 / slowest.rate))
    if study.stability == "unstable":
        return f"The steady state is unstable: {slowest.states} runs away with a time constant of {time}."
    return f"The steady state is stable. Its slowest time constant is {time} ({slowest.states})."


def _seen(study: ModelStudy) -> str:
    plain = study.observability
    stepped = study.observability_with_steps
    if plain.rank == plain.unknowns and not plain.faint:
        return _learned_in_time(study)
    words = [
        f"The measurements say little or nothing about {listed(plain.faint)}."
        if plain.faint
        else "The measurements cannot separate all states and drifting parameters."
    ]
    if stepped and (helped := [name for name in plain.faint if name not in stepped.faint]):
        words.append(f"While the inputs move they do show {listed(helped)}.")
    if study.undetectable:
        words.append(
            f"An error in {listed(study.undetectable)} neither shows nor fades: no estimator can correct it."
        )
    elif study.undetectable_while_learning:
        words.append(
            f"At rest, an error shared by {listed(study.undetectable_while_learning)} neither shows "
            "nor fades: fix a drifting parameter, add an instrument or give laboratory samples."
        )
    elif study.at_rest:
        words.append("Errors that do not show fade by themselves, so an estimator still settles.")
    return " ".join(words)


def _learned_in_time(study: ModelStudy) -> str:
    """For a model that perfect instruments could observe."""
    trading = {name for each in study.trade_offs for name in each.names}
    doubtful = [
        each.name for each in study.learning if each.final_sd > _HARDLY_NARROWED_SD_RATIO * each.initial_sd
    ]
    if not doubtful and not trading:
        return "Every state and drifting parameter can be worked out from the measurements."
    words = "In principle every state and drifting parameter shows, but not all of them in a useful time."
    if doubtful:
        words += (
            f" With this noise, accuracy and drift, {time_text(study.duration)} of readings leave"
            f" {listed(doubtful)} about as uncertain as at the start, or more."
        )
    return words


def _trade_off(trade_off: TradeOff) -> str:
    first, second = trade_off.names
    how_long = "for the whole run" if trade_off.until is None else f"for {time_text(trade_off.until)}"
    return (
        f"{first} and {second} trade off {how_long}: too much of one looks like too "
        f"{'little' if trade_off.correlation < 0 else 'much'} of the other (correlation "
        f"{trade_off.correlation:.2f}), and a change of one is partly blamed on the other. "
        f"Fix {first}, or give laboratory samples of {second}."
    )


def _default_drifts(study: ModelStudy) -> str:
    defaults = [each for each in study.drifts if each.is_default]
    if not defaults:
        return ""
    words = f"A default drift is in force for {listed([each.name for each in defaults])}."
    small = [each.name for each in defaults if each.in_force < _TOO_SMALL_DRIFT_RATIO * (each.suggested or 0)]
    if small:
        words += f" For {listed(small)} it takes the balance for almost exact; see the table of drifts."
    return words


def _nonlinearity(study: ModelStudy) -> str:
    _, at_start, running, near_bounds, advice = study.nonlinearity
    if not study.measurements:
        return ""
    if running is None:
        return f"The equations fail within one sd of the estimate: give the states bounds, and try {advice}."
    if running >= MILD:
        degree = "strongly" if running >= STRONG else "clearly"
        words = f"Over the errors that remain the model is {degree} nonlinear ({running:.2f})"
        if near_bounds:
            words += f", and there is a bound within one sd of {listed(near_bounds)}"
        return f"{words}: try {advice}, and compare it with ekf in a replay."
    if not running and at_start == 0:
        return f"Here the readings are linear in each estimate, so {advice} will do."
    words = f"Over the errors that remain the model is nearly linear ({running:.2f}), so {advice} will do."
    if at_start is None or at_start >= STRONG:
        words += " Over the initial sds it is not: if a poor start settles slowly, try mhe."
    return words


def _told_apart(study: ModelStudy) -> str:
    together, alike, unseen = study.parameters
    run = "A plant test with steps of the inputs" if study.observability_with_steps else "One run"
    words = [f"{run} can fit {listed(together)}{' together' * (len(together) > 1)}."] if together else []
    words += [f"{listed(group)} cannot be told apart." for group in alike]
    words += [f"The measurements do not feel {listed(unseen)}."] if unseen else []
    return " ".join(words)


def _estimators(study: ModelStudy) -> str:
    refused = [each.estimator for each in study.estimators if each.refusal]
    return f"Every estimator applies{f' except {listed(refused)}' if refused else ''}."


def _error(variable: VariableStudy) -> str:
    sd, (first, *_) = variable.budget
    if not sd:
        return f"The model declares nothing that would make {variable.name} uncertain."
    return (
        f"Expect {variable.name} to be off by {amount(sd, variable.unit)} (1 sd) with the ekf. "
        f"{first.share:.0%} of that variance comes from {_blamed(first)}."
    )


def _blamed(share: Share) -> str:
    if share.kind == "noise":
        return "noise and from the drift that the model allows"
    if share.kind == "parameter":
        return f"the value of {share.source}: determine it better first"
    return f"the accuracy of {share.source}: calibrate it first"


def _one_more(variable: VariableStudy) -> str:
    singles = [each for each in variable.additions if len(each.instruments) == 1]
    indirect = [each for each in singles if each.instruments != [variable.name]]
    useful = [
        each for each in singles[:1] + indirect[:1] if each.sd < _WORTH_ADDING_SD_RATIO * variable.budget.sd
    ]
    if not useful:
        return f"No further instrument would improve {variable.name} much." if singles else ""
    offers = dict.fromkeys(
        f"to {amount(each.sd, variable.unit)} by measuring {each.instruments[0]}" for each in useful
    )
    return f"One more instrument would bring that {', or '.join(offers)}."
