"""How often the published 95 % band holds the truth: `python -m benchmarks.coverage [PLANT...]`.

Each run has its own noise, and its own constant error on every instrument and fixed parameter, drawn from the
accuracy that the model declares.
"""

import sys
from dataclasses import replace

import numpy as np

from softgauge import Frame, Sensor
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants import load_plant

# Plant: the scenario, how many of its seconds are run, and the estimates that are scored.
CASES = {
    "cstr": ("simultaneous", 7200, ["c_a"]),
    "cooled_cstr": ("feed_upset", 1500, ["c_a"]),
    "column": ("reflux_step", 2400, ["x_distillate", "x_bottoms"]),
    "gasifier": ("open_loop", 600, ["fluidization_number", "y_h2_dry", "c_char"]),
    "htc": ("charge_error", 3600, ["total_mass", "char_mass"]),
    "digester": ("load_steps", 15 * 86400, ["x1", "x2"]),
}


def coverage(name: str, runs: int = 200) -> dict[str, float]:
    """For each scored estimate, the share of `good` steps at which it is within 1.96 sd of the truth."""
    plant, (scenario_name, duration, scored) = load_plant(name), CASES[name]
    scenario = replace(plant.scenario(scenario_name), duration=duration, noisy=True)
    nominal = Sensor(model := plant.build())
    indices = [[each.name for each in nominal.variables].index(each) for each in scored]
    inside = []
    for seed in range(runs):
        random = np.random.default_rng([seed, 1])
        offsets = {each.name: random.normal(0, each.size) for each in nominal.system.offsets}
        wrong = {n: model.parameters[n].value + offsets.pop(n) for n in model.parameters if n in offsets}
        sensor = Sensor(tuned(model, parameters=wrong)) if wrong else nominal.twin()
        for row in plant.simulator(scenario, seed).run():
            readings = {n: value + offsets.get(n, 0.0) for n, value in row.signals.items()}
            result = sensor.step(Frame(row.time, readings))
            if result.quality == "good":
                pairs = zip(indices, scored, strict=True)
                inside.append([abs(result.values[i] - row.truth[n]) < 1.96 * result.sds[i] for i, n in pairs])
    return dict(zip(scored, np.mean(inside, axis=0).tolist(), strict=True))


if __name__ == "__main__":
    for plant_name in sys.argv[1:] or CASES:
        shares = ", ".join(
            f"`{each}` {share:.1%}"
            for each, share in coverage(plant_name, 200 if plant_name == "cstr" else 100).items()
        )
        print(f"| `{plant_name}` | `{CASES[plant_name][0]}` | {shares} |", flush=True)
