"""One simulated run as arrays, with the tuning that every contender is given."""

from dataclasses import replace
from itertools import islice

import numpy as np

from softgauge import Frame, Sensor
from softgauge_estimators.model.steady_state import first_belief
from softgauge_estimators.observers.base import Tick, unpack
from softgauge_estimators.plants import load_plant
from softgauge_estimators.plants.cstr import K0
from softgauge_estimators.simulation import Scenario, schedule

# The input that is upset, by what factor, and the unmeasured state that is scored.
_UPSETS = {"cstr": ("feed_flow", 0.5, "c_a"), "column": ("reflux_ratio", 7, "x_tray_7")}
_SAME_ACCURACY = 0.05


def _wandering_catalyst(time, _truth):
    """With a perfect model the most accurate estimator would be the one that ignores its readings."""
    return {"k0": K0 * (1 + 0.1 * np.sin(np.pi * min(time, 12_000) / 3000) ** 2)}


def ticks_of(system, signals):
    """The first belief, and a tick for each row of signals."""
    u, y = (
        np.array(
            [[row.get(each.name, getattr(each, "nominal", np.nan)) for each in group] for row in signals]
        )
        for group in (system.inputs, system.measurements)
    )
    p, period = system.nominal_parameters, system.model.period
    ticks = [Tick(period * (k > 0), u[max(k - 1, 0)], u[k], y[k], p) for k in range(len(signals))]
    return first_belief(system, u[0], p, y[0]), ticks


class Course:
    """The first row only starts the filters; `steps` more follow."""

    def __init__(self, plant_name, steps, estimator="ekf", **options):
        plant, (changed, factor, self.scored) = load_plant(plant_name), _UPSETS[plant_name]
        self.name, self.steps, self.sensor = plant_name, steps, Sensor(plant.build(**options), estimator)
        usual = self.sensor.model.inputs[changed].nominal
        upset = schedule((300, {changed: factor * usual}), (10_000, {changed: usual}))
        scenario = Scenario("", steps * self.sensor.period, inputs=upset, noisy=True, options=options)
        if plant_name == "cstr":
            scenario = replace(scenario, hidden=_wandering_catalyst)
        rows = list(islice(plant.simulator(scenario, seed=1).run(), steps + 1))
        self.system, self.period = system, period = self.sensor.system, self.sensor.period
        self.frames = [Frame(row.time, row.signals) for row in rows]
        self.truth = np.array([row.truth[self.scored] for row in rows])
        self.index = system.names.index(self.scored)
        belief, (first, *self.ticks) = ticks_of(system, [row.signals for row in rows])
        observer = self.sensor.observer
        self.start = unpack(system, observer.step(observer.start(belief, first), first).memory)
        # The peers are spared the work of following the inputs' noise: they get it at the nominal point.
        (kicks,) = system.kernel(system.by_input_noise(system.f)).parts(
            self.start.x, first.inputs, first.parameters
        )
        self.process_noise = np.diag(system.drift_variance) * period + kicks @ kicks.T * period**2
        self.measurement_noise = np.diag(system.nominal_noise**2)

    def compare(self, ours, theirs, *, or_better=False):
        """A remark on the errors of two lists of state vectors, and whether they count as equal."""
        a, b = ([self.truth[0], *(np.ravel(x)[self.index] for x in each)] for each in (ours, theirs))
        return self.compare_series(a[: len(b)], b, or_better=or_better)

    def compare_series(self, ours, theirs, *, or_better=False):
        """The same for the scored state alone, from the first row on. The course may have been repeated."""
        a, b = (np.sqrt(np.mean((each - np.resize(self.truth, len(each))) ** 2)) for each in (ours, theirs))
        equal = abs(a / b - 1) <= _SAME_ACCURACY or (or_better and a < b)
        return f"RMS error of `{self.scored}` {a:.3g} and {b:.3g}", bool(equal)
