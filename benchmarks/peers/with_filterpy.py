"""filterpy's extended Kalman filter, and the script that an engineer would put around it with pandas.

python -m benchmarks.peers.with_filterpy SETUP.json DATA.csv OUT.csv
"""

import json
import sys
from pathlib import Path

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.peers.by_hand import Reactor


class Filter(ExtendedKalmanFilter):
    """One RK4 step, and a transition of second order from one Jacobian: the least that is as accurate."""

    def __init__(self, plant, period, x, covariance, process_noise, measurement_noise):
        super().__init__(len(x), len(measurement_noise))
        self.plant, self.period = plant, period
        self.x, self.P, self.Q, self.R = map(np.array, (x, covariance, process_noise, measurement_noise))

    def predict_x(self, u=0):
        slope, x, dt = self.plant.slope, self.x, self.period
        step = self.plant.jacobian(x, u) * dt
        self.F = self._I + step + step.dot(step) / 2
        k1 = slope(x, u)
        k2 = slope(x + dt / 2 * k1, u)
        k3 = slope(x + dt / 2 * k2, u)
        self.x = x + dt / 6 * (k1 + 2 * (k2 + k3) + slope(x + dt * k3, u))

    def step(self, u, y):
        self.predict(u)
        self.update(y, self.plant.readings_jacobian, self.plant.readings)
        return self.x


def replay(setup, data, out):
    """Writes the five states and their sds. It checks no reading and gives no quality."""
    import pandas as pd

    table = pd.read_csv(data, usecols=["time", *setup["inputs"], *setup["measurements"]])
    inputs, readings = table[setup["inputs"]].to_numpy().tolist(), table[setup["measurements"]].to_numpy()
    kalman = Filter(Reactor(setup["parameters"]), *setup["filter"])
    states, variances = np.empty((2, len(table), len(kalman.x)))
    states[0], variances[0] = kalman.x, kalman.P.diagonal()
    for row in range(1, len(table)):
        states[row] = kalman.step(inputs[row - 1], readings[row])
        variances[row] = kalman.P.diagonal()
    names = [*setup["states"], *(f"{name}_sd" for name in setup["states"])]
    pd.DataFrame(np.hstack([states, np.sqrt(variances)]), table["time"], names).to_csv(out)


if __name__ == "__main__":
    replay(json.loads(Path(sys.argv[1]).read_text()), *sys.argv[2:])
