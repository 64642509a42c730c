"""A small model, and a loop around it that shares no code with the simulator."""

import json
from math import exp

from softgauge_estimators.control import LoopContext, LoopState, build_controller
from softgauge_estimators.model.language import Model


def two_lags():
    model = Model("two_lags", period=1)
    power = model.input("power", "%", nominal=50, span=(0, 100))
    load = model.input("load", "K")
    heater = model.state("heater", "K", initial=100)
    water = model.state("water", "K", initial=100, bounds=(0, None))
    gain = model.parameter("gain", "K/%", 2)
    model.derivative(heater, (gain * power - heater) / 5)
    model.derivative(water, (heater + load - water) / 20)
    model.measure(water, noise=0.1)
    return model


PI = {"gain": 0.5, "reset_time": 20}
DMC = {"kind": "dmc", "process": {"gain": 2, "time_constant": 21, "dead_time": 4}}
INTEGRATING = {
    "pi": PI,
    "pid": {**PI, "derivative_time": 4, "anti_windup": "track"},
    "cascade": {"kind": "cascade", "gain": 2, "reset_time": 20, "inner": {"controlled": "heater", "gain": 1}},
    "lqr": {"kind": "state_feedback", "weights": {"water": 1, "integral": 0.003}},
    "placed": {"kind": "state_feedback", "poles": [-0.2, [-0.06, 0.02]]},
    "dmc": DMC,
    "scheduled": {
        "kind": "scheduled",
        "zones": [PI, DMC],
        "boundaries": [105],
        "hysteresis": 1,
        "smoothing": 5,
    },
    "self_tuning": {"kind": "self_tuning", **PI, "closed_loop_time": 25, "excitation": 1, "dead_time": 3},
}
PROPORTIONAL = {
    "p": {"gain": 2},
    "precompensated": {"kind": "state_feedback", "integral": False, "poles": [-0.2, -0.2]},
    "inversion": {"kind": "inversion", "gain": 0.15},
}


class Rig:
    """`two_lags` under a controller, starting at rest with power 50 and water 100."""

    def __init__(self, table, gain=2.0):
        self.controller = build_controller(table, LoopContext("water", "power", 1.0, (0, 100), two_lags()))
        self.memory, self.power, self.gain = None, 100 / gain, gain
        self.values = {"heater": 100.0, "water": 100.0, "load": 0.0}
        self.outputs, self.waters = [], []

    def run(self, steps, setpoint, manual=None, **more):
        for _ in range(steps):
            self.power = self.power if manual is None else manual
            loop = LoopState(1.0, setpoint, self.power, self.values, following=manual is None, **more)
            stored = json.dumps(self.memory, allow_nan=False)
            move = self.controller.step(self.memory, loop)
            assert json.dumps(self.memory) == stored, "the memory was changed in place"
            assert self.controller.step(json.loads(stored), loop) == move, "a checkpoint loses something"
            self.memory, self.power = move.memory, move.output if manual is None else manual
            self.outputs.append(move.output)
            self._advance()
        return self

    def _advance(self):
        heater, water, load = self.values.values()
        rest, fast, slow = self.gain * self.power, exp(-1 / 5), exp(-1 / 20)
        water = rest + load + (water - rest - load) * slow + (heater - rest) * (slow - fast) / 3
        self.values = {"heater": rest + (heater - rest) * fast, "water": water, "load": load}
        self.waters.append(water)
