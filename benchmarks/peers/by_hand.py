"""The reactor and the column written out in NumPy with their Jacobians, as filterpy needs them.

Both are written for speed: the reactor works on plain floats, and the column on whole arrays with its
equilibrium in a table. `parameters` are the built-in plant's, by name. Slopes are per second.
"""

from math import exp

import numpy as np


class Reactor:
    """x is c_a, both temperatures, and the logarithms of k0 and ua over their nominal values."""

    def __init__(self, parameters):
        p = parameters
        self.constants = (
            p["k0"],
            p["activation_energy"] / 8.3174,
            p["ua"],
            p["feed_concentration"],
            p["volume"],
            p["jacket_volume"],
            -p["reaction_enthalpy"] / p["heat_capacity"],
            p["volume"] * p["heat_capacity"],
            p["jacket_volume"] * p["coolant_heat_capacity"],
        )
        self._by_state = np.eye(5)[1:3]

    def slope(self, x, u):
        k0, barrier, ua, c_in, volume, jacket_volume, heating, tank_heat, jacket_heat = self.constants
        (c, t, jacket, log_k, log_ua), (feed, t_feed, coolant, t_coolant) = x.tolist(), u
        reaction, cooling = k0 * exp(log_k - barrier / t) * c, ua * exp(log_ua) * (t - jacket)
        dc = feed / volume * (c_in - c) - reaction
        dt = feed / volume * (t_feed - t) + heating * reaction - cooling / tank_heat
        return np.array(
            [dc, dt, coolant / jacket_volume * (t_coolant - jacket) + cooling / jacket_heat, 0, 0]
        )

    def jacobian(self, x, u):
        k0, barrier, ua, _, volume, jacket_volume, heating, tank_heat, jacket_heat = self.constants
        (c, t, jacket, log_k, log_ua), dilution = x.tolist(), u[0] / volume
        k, ua = k0 * exp(log_k - barrier / t), ua * exp(log_ua)
        by_t, tank, shell = k * c * barrier / t**2, ua / tank_heat, ua / jacket_heat
        jacobian = np.zeros((5, 5))
        jacobian[:3] = [
            [-dilution - k, -by_t, 0, -k * c, 0],
            [heating * k, heating * by_t - dilution - tank, tank, heating * k * c, tank * (jacket - t)],
            [0, shell, -u[2] / jacket_volume - shell, 0, shell * (t - jacket)],
        ]
        return jacobian

    def readings(self, x):
        return x[1:3]

    def readings_jacobian(self, x):
        return self._by_state


class Column:
    """x is the compositions from the bottom up, the holdups, and the corrections of feed and reflux."""

    def __init__(self, parameters, stages, measured, equilibrium):
        self.p, self.n, self.feed = parameters, len(stages), stages.index("feed_stage")
        self.measured = np.array([stages.index(stage) for stage in measured])
        self.grid = np.linspace(0, 1, 1001)
        self.vapor = np.array([equilibrium.vapor(x) for x in self.grid.tolist()])
        self.boiling = np.array([equilibrium.temperature(x) for x in self.grid.tolist()])
        self.vapor_slope, self.boiling_slope = (np.gradient(y, self.grid) for y in (self.vapor, self.boiling))
        kinds = ["feed" if stage == "feed_stage" else "tray" for stage in stages[1:]]
        self.weir, self.exponent, self.retained = (
            np.array([parameters[f"{kind}_weir_{key}"] for kind in kinds])
            for key in ("coefficient", "exponent", "holdup")
        )
        i, n = np.arange(self.n), self.n
        bands = [(i, i), (i[1:], i[:-1]), (i[:-1], i[1:]), (i, n + i), (i[:-1], n + i[1:])]
        bands += [(n + i, n + i), (n + i[:-1], n + i[1:]), ([self.feed], [2 * n])]
        bands += [([n - 1, 2 * n - 1], [2 * n + 1] * 2)]
        self.pattern = np.concatenate([np.ravel_multi_index(band, (2 * n + 2,) * 2) for band in bands])
        self.rows = np.arange(len(measured))

    def _balances(self, state, u):
        p, n, (ratio, vapor, feed, told) = self.p, self.n, u
        x, holdup, ratio = state[:n], state[n:-2], ratio * exp(state[-1])
        y, head = np.interp(x, self.grid, self.vapor), np.maximum(holdup[1:] - self.retained, 0)
        bottoms = max(p["bottoms_flow"] + p["level_gain"] * (holdup[0] - p["reboiler_setpoint"]), 0)
        liquid = np.concatenate([[bottoms], self.weir * head**self.exponent, [vapor * ratio / (1 + ratio)]])
        richer = np.concatenate([x[1:], y[-1:]]) - x
        enriched = liquid[1:] * richer + vapor * (np.concatenate([x[:1], y[:-1]]) - y)
        enriched[self.feed] += feed * (told + state[-2] - x[self.feed])
        return holdup, head, liquid, richer, enriched

    def slope(self, state, u):
        holdup, _, liquid, _, enriched = self._balances(state, u)
        gained = liquid[1:] - liquid[:-1]
        gained[0] -= u[1]
        gained[self.feed] += u[2]
        return np.concatenate([enriched / holdup, gained, [0, 0]]) / 60

    def jacobian(self, state, u):
        holdup, head, liquid, richer, enriched = self._balances(state, u)
        _, vapor, feed, _ = u
        dy = np.interp(state[: self.n], self.grid, self.vapor_slope)
        outflow = self.weir * self.exponent * head ** (self.exponent - 1)
        own = -liquid[1:] - vapor * dy
        own[0] += vapor
        own[-1] += liquid[-1] * dy[-1]
        own[self.feed] -= feed
        bands = [own / holdup, vapor * dy[:-1] / holdup[1:], liquid[1:-1] / holdup[:-1]]
        bands += [-enriched / holdup**2, outflow * richer[:-1] / holdup[:-1]]
        bands += [[-self.p["level_gain"]], -outflow, outflow, [feed / holdup[self.feed]]]
        by_reflux = liquid[-1] * (1 - liquid[-1] / vapor)
        bands += [[by_reflux * richer[-1] / holdup[-1], by_reflux]]
        jacobian = np.zeros(len(state) ** 2)
        jacobian[self.pattern] = np.concatenate(bands) / 60
        return jacobian.reshape(len(state), -1)

    def readings(self, state):
        return np.interp(state[self.measured], self.grid, self.boiling)

    def readings_jacobian(self, state):
        jacobian = np.zeros((len(self.measured), len(state)))
        jacobian[self.rows, self.measured] = np.interp(state[self.measured], self.grid, self.boiling_slope)
        return jacobian
