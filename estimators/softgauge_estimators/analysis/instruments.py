"""The error budget of a Kalman filter on a trajectory, and how more instruments would change it."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from softgauge_estimators.analysis.filter_errors import FilterError, final_errors, variable_errors
from softgauge_estimators.analysis.trajectory import NominalTrajectory
from softgauge_estimators.model.declarations import Declared
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned

_IMAGINED_ERROR_SDS = 0.05
"""The noise and the accuracy of an instrument that the model does not declare, in its state's initial sds."""
_IMAGINED_PREFIX = "imagined_instrument_on_"
_PAIRED_SINGLES = 3
"""This many of the best single instruments are tried with every other."""


class Share(NamedTuple):
    """One line of an error budget."""

    source: str
    kind: str
    """input, measurement, parameter, or noise for all that is random."""
    size: float | None
    """The declared error of the source, in its `unit`."""
    unit: str | None
    effect: float
    """On the estimate, when the source is given too high by that much."""
    share: float
    """Of the estimate's variance."""


class Budget(NamedTuple):
    """A variable's sd, split by cause."""

    sd: float
    shares: list[Share]


class Addition(NamedTuple):
    """The sd that further instruments would leave."""

    instruments: list[str]
    sd: float


def budgets(
    system: System, trajectory: NominalTrajectory, variables: Sequence[str], last: FilterError
) -> list[Budget]:
    """At the end of the trajectory. Each sd is the one that `ekf` would publish there."""
    noise, effects = variable_errors(system, trajectory, variables, last)
    model = system.model
    result = []
    tables: dict[str, Mapping[str, Declared]] = {
        "input": model.inputs,
        "measurement": model.measurements,
        "parameter": model.parameters,
    }
    for random, offsets in zip(noise.tolist(), effects.tolist(), strict=True):
        variance = random**2 + sum(each**2 for each in offsets)
        shares = [Share("noise and drift", "noise", None, None, random, random**2 / (variance or 1))]
        for (name, size), effect in zip(system.offsets, offsets, strict=True):
            kind = next(kind for kind, table in tables.items() if name in table)
            shares.append(
                Share(name, kind, size, tables[kind][name].unit, effect, effect**2 / (variance or 1))
            )
        result.append(Budget(variance**0.5, sorted(shares, key=lambda each: -each.share)))
    return result


def candidates(system: System) -> System:
    """The system with every declared instrument, and one on each uncertain state that has none."""
    model = tuned(system.model, measurements={})
    measured = System(model).measured_states
    for index, state in enumerate(system.states):
        is_uncertain = system.initial_sd[index] or not isinstance(state.initial, float)
        if is_uncertain and index not in measured and not state.internal:
            error = _IMAGINED_ERROR_SDS * float(system.scale[index])
            model.measure(state.symbol, name=_IMAGINED_PREFIX + state.name, noise=error, accuracy=error)
    return System(model)


def additions(
    system: System, trajectory: NominalTrajectory, variables: Sequence[str], sds: Sequence[float]
) -> list[list[Addition]]:
    """For each variable, its sd with one or two more instruments, best first. `sds` are the present ones."""
    wide = candidates(system)
    wired = {each.name for each in system.measurements}
    rows = [row for row, each in enumerate(wide.measurements) if each.name in wired]
    others = [row for row, each in enumerate(wide.measurements) if each.name not in wired]

    def with_more(choices: list[tuple[int, ...]]) -> Array:
        if not choices:
            return np.zeros((0, len(variables)))
        sets = np.array([[*rows, *each] for each in choices], dtype=int)
        noise, effects = variable_errors(wide, trajectory, variables, final_errors(wide, trajectory, sets))
        totals: Array = np.sqrt(noise**2 + np.sum(effects**2, axis=2))
        return totals

    singles: list[tuple[int, ...]] = [(row,) for row in others]
    alone = with_more(singles)
    best = {others[index] for index in np.argsort(alone, axis=0)[:_PAIRED_SINGLES].ravel()}
    pairs: list[tuple[int, ...]] = [each for each in combinations(others, 2) if best & set(each)]
    # The search takes coarse steps. Its figures are scaled so that they agree with the budget's.
    results = np.vstack([alone, with_more(pairs)]) * sds / np.maximum(with_more([()]), 1e-300)
    names = [
        [wide.measurements[row].name.removeprefix(_IMAGINED_PREFIX) for row in each]
        for each in singles + pairs
    ]
    return [[Addition(names[i], float(column[i])) for i in np.argsort(column)] for column in results.T]
