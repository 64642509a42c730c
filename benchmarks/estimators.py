"""The comparison in docs/evidence.md: `python -m benchmarks.estimators [PLANT...]`, or `... botero`.

Every estimator runs with its defaults on one noisy run of each plant, from a wrong start.
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from softgauge import Frame, InputError, Sensor
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.plants import load_plant
from softgauge_estimators.simulation import Row


class Case(NamedTuple):
    scenario: str
    duration: float
    scored_from: float
    variable: str
    start: dict[str, float]
    """Factors on the true initial states."""


CASES = {
    "cstr": Case("upsets", 90000, 6000, "c_a", {"c_a": 0.9}),
    "cooled_cstr": Case("feed_upset", 2400, 120, "c_a", {"c_a": 0.8}),
    "column": Case("feed_step", 7200, 1800, "x_bottoms", {}),
    "gasifier": Case("closed_loop", 3000, 300, "c_char", {"c_char": 0.8, "y_co": 0.8, "y_h2": 0.8}),
    "htc": Case("charge_error", 7200, 1800, "total_mass", {}),
    "digester": Case("inhibition", 40 * 86400, 20 * 86400, "x2", {"x1": 1.5, "x2": 1.5}),
}


def scores(name: str) -> dict[str, tuple[float, float] | None]:
    """Per estimator: the RMSE and the share of `good` steps; None if refused."""
    plant, case = load_plant(name), CASES[name]
    scenario = replace(plant.scenario(case.scenario), duration=case.duration, noisy=True)
    rows = list(plant.simulator(scenario, seed=0).run())
    start = {state: factor * rows[0].truth[state] for state, factor in case.start.items()}
    model, found = tuned(plant.build(**scenario.options), states=start), {}
    for kind in ESTIMATORS:
        try:
            sensor = Sensor(model, kind)
        except InputError:
            found[kind] = None
        else:
            found[kind] = _score(sensor, rows, case)
    return found


def _score(sensor: Sensor, rows: list[Row], case: Case) -> tuple[float, float]:
    index = [each.name for each in sensor.variables].index(case.variable)
    results = [sensor.step(Frame(row.time, row.signals)) for row in rows]
    scored = [
        (result, row) for result, row in zip(results, rows, strict=True) if row.time >= case.scored_from
    ]
    errors = [result.values[index] - row.truth[case.variable] for result, row in scored]
    return (
        float(np.sqrt(np.mean(np.square(errors)))),
        float(np.mean([r.quality == "good" for r, _ in scored])),
    )


def main(names: list[str]) -> None:
    found = {name: scores(name) for name in names}
    print("| Estimator |", " | ".join(f"`{name}` `{CASES[name].variable}`" for name in names), "|")
    print("|---" * (len(names) + 1) + "|")
    for kind in ESTIMATORS:
        scored = (each[kind] for each in found.values())
        cells = ("refused" if each is None else f"{each[0]:.3g} ({each[1]:.0%})" for each in scored)
        print(f"| `{kind}` |", " | ".join(cells), "|")


if __name__ == "__main__":
    if sys.argv[1:] == ["botero"]:
        from tests.estimators.observers.test_botero import DESIGNS, iae

        for design in DESIGNS:
            print(
                f"| {design} | {iae(design, 'upsets'):.0f} | {iae(design, 'simultaneous'):.0f} |", flush=True
            )
    else:
        main(sys.argv[1:] or list(CASES))
