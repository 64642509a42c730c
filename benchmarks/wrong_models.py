"""Processes with a known truth, and the undeclared errors that the campaign draws for them."""

import copy
import os
import runpy
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softgauge import Sensor
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants import load_plant

CASES = (
    Path(os.environ.get("SOFTGAUGE_DATA", Path(__file__).parents[2] / "shared/data")).parent / "cases/plants"
)
BUILT_IN = {
    "cstr": ("upsets_noisy", "c_a"),
    "cooled_cstr": ("feed_upset", "c_a"),
    "column": ("reflux_step", "x_distillate"),
    "gasifier": ("open_loop_noisy", "y_h2_dry"),
    "htc": ("charge_error", "char_mass"),
    "digester": ("load_steps_noisy", "x2"),
}
"""The scenario of each, and the variable that is sampled and scored."""
OTHERS = {"sump": "inflow", "asm1": "xa", "ph": "wb", "hx": "ua"}
"""Written as a new user would, with a truth of their own in SciPy that differs from the model."""
KINDS = ("none", "parameter", "missing term", "gain", "drift", "range", "upset")


class Trial(NamedTuple):
    model: object
    table: dict
    variable: str
    truth: np.ndarray
    error: str


def processes():
    return [*BUILT_IN, *(OTHERS if CASES.is_dir() else ())]


@cache
def model_of(name):
    if name in BUILT_IN:
        return load_plant(name).build()
    defined = runpy.run_path(str(CASES / f"{name}_model.py"))
    return defined["model"] if "model" in defined else defined["build"]()


@cache
def simulated(name, seed, upset=None):
    """The readings and the truth. An upset multiplies a parameter from a share of the run on."""
    if name in OTHERS:
        sys.path.insert(0, str(CASES))
        columns = runpy.run_path(str(CASES / f"{name}.py"))["simulate"](seed)
        sys.path.remove(str(CASES))
        return {n: each for n, each in columns.items() if "true_" not in n}, columns[f"true_{OTHERS[name]}"]
    plant, (scenario_name, variable) = load_plant(name), BUILT_IN[name]
    scenario = usual = replace(plant.scenario(scenario_name), noisy=True)
    if upset:
        parameter, factor, share = upset
        nominal = model_of(name).parameters[parameter].value

        def hidden(time, truth):
            values = dict(usual.hidden(time, truth))
            if time >= share * usual.duration:
                values[parameter] = values.get(parameter, nominal) * factor
            return values

        scenario = replace(usual, hidden=hidden)
    rows = list(plant.simulator(scenario, seed).run())
    table = {each: np.array([row.signals[each] for row in rows]) for each in rows[0].signals}
    return table | {"time": np.array([row.time for row in rows])}, np.array(
        [row.truth[variable] for row in rows]
    )


def drawn(name, kind, draw):
    """A run with one undeclared error of this kind, or None where the kind does not apply."""
    random = np.random.default_rng([draw, KINDS.index(kind), sum(name.encode())])
    model, seed = model_of(name), draw % 2
    variable = BUILT_IN[name][1] if name in BUILT_IN else OTHERS[name]
    sign = random.choice([-1, 1])

    def pick(choices):
        return choices[random.integers(len(choices))] if choices else None

    if kind == "upset":  # of a learned parameter, at once and by two to four times its declared sd
        learned = [each for each in model.parameters.values() if each.drift and each.value and each.sd]
        if name in OTHERS or not (chosen := pick(learned)):
            return None
        size = random.uniform(2, 4) * chosen.sd / (1 if chosen.relative else abs(chosen.value))
        upset = chosen.name, float(np.exp(sign * size)), random.uniform(0.3, 0.6)
        table, truth = simulated(name, seed, upset)
        return Trial(model, table, variable, truth, f"{chosen.name} x {upset[1]:.2f}")
    table, truth = simulated(name, seed)
    error = ""
    if kind == "parameter":
        fixed = [
            e for e in model.parameters.values() if e.drift is None and e.value and "K" not in e.unit.split()
        ]
        if not (chosen := pick(fixed)):
            return None
        factor = 1 + sign * random.uniform(0.05, 0.2) / (10 if "activation" in chosen.name else 1)
        model = tuned(model, parameters={chosen.name: float(np.clip(chosen.value * factor, *chosen.bounds))})
        error = f"{chosen.name} x {factor:.3f}"
    elif (
        kind == "missing term"
    ):  # a steady source, which alone would move a state by 1 to 5 % in its own time
        sensor = Sensor(model)
        system = sensor.system
        index = random.integers(len(system.states))
        state, value = system.states[index], system.nominal_state[index]
        size = 20.0 if state.unit == "K" else abs(value)
        seconds = min(sensor.observer.settling_time() / 3 or np.inf, table["time"][-1] / 10)
        source = sign * random.uniform(0.01, 0.05) * size / seconds * model.seconds_per_time_unit
        model = copy.copy(model)
        model.derivatives = model.derivatives | {state.name: model.derivatives[state.name] + source}
        error = f"d{state.name} {source:+.3g}"
    elif kind != "none":
        system = Sensor(model).system
        noises = zip(
            [*system.inputs, *system.measurements], [*system.input_noise, *system.nominal_noise], strict=True
        )
        signal, noise = pick([(each, noise) for each, noise in noises if noise and each.name in table])
        values = table[signal.name]
        zero = signal.span[0] if signal.span else 273.15 if signal.unit == "K" else 0.0
        if kind == "drift":
            size = sign * random.uniform(10, 20) * max(noise, signal.accuracy)
            values = values + size * np.linspace(0, 1, len(values))
        else:
            size = (
                1 + sign * random.uniform(0.02, 0.06) if kind == "gain" else random.choice([2 / 3, 1.25, 1.5])
            )
            values = zero + (values - zero) * size
        table = table | {signal.name: values}
        error = f"{signal.name} {size:.3g}"
    return Trial(model, table, variable, truth, error)
