"""Fitting a process to a record.

Least squares on the ARX form is linear and needs no first guess, so it is run for many dead times. Noise on
the output biases it, so the best few are refined by output error: the model is driven by the input alone.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import correlate

from softgauge_estimators.correlation import correlation_length
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.process import Array, Process
from softgauge_estimators.identification.record import FEWEST_SAMPLES, PlantTest

LEAST_SIGNIFICANCE = 25.0
"""The variance that the input has to explain, in units of what chance explains."""


class Fit(NamedTuple):
    """A process model fitted to a plant test."""

    process: Process
    sds: Process
    """One sd of each parameter, allowing for residuals that are not independent."""
    level: Array
    """The output without the input's effect: the offset, then any transient left from before the record."""
    rmse: float
    significance: float

    def predict(self, record: PlantTest) -> Array:
        """For the record that was fitted, or a longer one with the same start."""
        background = _background(record, self.process, len(self.level) > 1)
        return np.asarray(record.response(self.process) + background @ self.level)


def arx(inputs: Array, outputs: Array, period: float, delay: int) -> Process | None:
    """Least squares on y[k] = -a y[k-1] + b u[k-1-delay], in deviations. None unless it is a stable lag."""
    count = len(outputs) - 1 - delay
    regressors = np.column_stack([-outputs[delay:-1], inputs[:count]])
    (a, b), *_ = np.linalg.lstsq(regressors, outputs[delay + 1 :])
    return Process(b / (1 + a), -period / log(-a), delay * period) if -1 < a < 0 else None


def fit_first_order(record: PlantTest) -> Fit:
    """Raises `InputError` if the record cannot tell the process."""
    if len(record.time) < FEWEST_SAMPLES:
        raise InputError(f"a fit needs at least {FEWEST_SAMPLES} samples")
    if np.abs(record.moves).max() <= 1e-9 * np.abs(record.input).max():
        raise InputError(f"the input never moved: it is {record.input[0]:g} throughout")
    if not np.ptp(record.output):
        raise InputError(f"the output never moved: it is {record.output[0]:g} throughout")
    guesses = _first_guesses(record)
    found = _refine(record, guesses, transient=False)
    if record.input_before is None:
        unsettled = _refine(record, [found.process, *guesses], transient=True)
        found = unsettled if unsettled.rmse < 0.9 * found.rmse else found
    if not found.significance > LEAST_SIGNIFICANCE:
        raise InputError(
            "the input never moved enough: its effect on the output cannot be told from noise and drift. "
            "Make a step that moves the output by at least five times its noise"
        )
    if not found.sds.gain < abs(found.process.gain) / 3 or found.process.time_constant > 5 * record.time[-1]:
        raise InputError(
            "the input never moved enough, or not for long enough, to tell the gain. "
            "Hold a step until the output levels off; one that never does, such as a level, has no gain"
        )
    return found


def fit_second_order(record: PlantTest, first: Fit) -> Fit:
    gain, lag, dead_time, _ = first.process
    guesses = []
    for second in (
        0.01 * lag,
        0.3 * lag,
        0.5 * dead_time + 0.02 * lag,
    ):  # split off the dead time and the lag
        natural = sqrt(lag * second)
        guesses.append(Process(gain, natural, max(dead_time - second, 0), (lag + second) / (2 * natural)))
    scale = max(lag, dead_time)
    guesses += [Process(gain, share * scale, 0.3 * dead_time, 0.4) for share in (0.5, 1, 2)]
    return _refine(record, guesses, transient=len(first.level) > 1)


def _first_guesses(record: PlantTest) -> list[Process]:
    """ARX fits over a range of dead times. Means over blocks tame the noise that biases them."""
    outputs = np.interp(record.grid, record.time, record.output)
    duration = record.time[-1]
    count = len(outputs)
    guesses = [Process(1.0, share * duration, late * duration) for share in (0.01, 0.2) for late in (0, 0.1)]
    for block in sorted({1, max(count // 300, 1), max(count // 60, 1)}):
        u, y = (
            each[: count // block * block].reshape(-1, block).mean(axis=1) for each in (record.input, outputs)
        )
        echo = np.abs(correlate(np.diff(y), np.diff(u))[len(u) - 2 :][: len(u) // 2])
        delays = {0, int(echo.argmax()), *np.geomspace(1, len(u) // 2, 12).astype(int).tolist()}
        guesses += filter(
            None, (arx(u - u.mean(), y - y.mean(), block * record.period, delay) for delay in sorted(delays))
        )
    return guesses


def _background(record: PlantTest, process: Process, transient: bool) -> Array:
    columns = [np.ones_like(record.time)]
    if transient:
        modes = [np.exp(pole * record.time) for pole in process.poles]
        columns += [mode.real for mode in modes] if process.lags else [modes[0].real, modes[0].imag]
    return np.column_stack(columns)


def _refine(record: PlantTest, guesses: list[Process], transient: bool) -> Fit:
    """Search over the times and the damping. The gain and the level are linear, so they are solved for."""
    duration = float(record.time[-1])
    spread = float(record.output.std())
    second_order = guesses[0].damping is not None
    low = [log(record.period / 20), 0.0, log(0.02)][: 2 + second_order]
    high = [log(50 * duration), 0.9, log(50.0)][: 2 + second_order]
    size = float(np.abs(record.moves).max())

    def shape(x: Array) -> Process:
        return Process(1 / size, exp(x[0]), float(x[1]) * duration, exp(x[2]) if second_order else None)

    def columns(x: Array) -> Array:
        return np.column_stack([record.response(shape(x)), _background(record, shape(x), transient)])

    def residuals(x: Array) -> Array:
        return _unexplained(columns(x), record.output) / spread

    starts = [
        [log(each.time_constant), each.dead_time / duration, log(each.damping or 1)] for each in guesses
    ]
    ranked = sorted(
        np.clip(np.array(starts)[:, : len(low)], low, high), key=lambda x: np.sum(residuals(x) ** 2)
    )
    searches = [
        least_squares(residuals, x, bounds=(low, high), x_scale="jac", max_nfev=60) for x in ranked[:3]
    ]
    x = min(searches, key=lambda search: search.cost).x

    basis = columns(x)
    linear = np.linalg.lstsq(basis, record.output)[0].astype(float)
    errors = record.output - basis @ linear
    chance = np.mean(errors**2) * correlation_length(errors) + (1e-9 * spread) ** 2
    slopes = [(columns(x + step) - basis) @ linear / 1e-6 for step in 1e-6 * np.eye(len(x))]
    jacobian = np.column_stack([*slopes, basis])
    own = [_unexplained(np.delete(jacobian, i, axis=1), jacobian[:, i]) for i in range(len(x) + 1)]
    sds = [sqrt(chance / max(float(column @ column), 1e-100)) for column in own]
    process = shape(x)._replace(gain=float(linear[0]) / size)
    without_input = _unexplained(basis[:, 1:], record.output)
    damping_sd = process.damping and process.damping * sds[2]
    return Fit(
        process,
        Process(sds[-1] / size, process.time_constant * sds[0], duration * sds[1], damping_sd),
        linear[1:],
        sqrt(np.mean(errors**2)),
        min(
            (without_input @ without_input - errors @ errors) / chance, _against_drift(without_input, errors)
        ),
    )


def _unexplained(columns: Array, target: Array) -> Array:
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-9)
    return np.asarray(target - columns @ np.linalg.lstsq(columns, target, rcond=1e-9)[0])


def _against_drift(without_input: Array, errors: Array) -> float:
    """Significance in the changes between block means. A drift can mimic a response, but not its changes."""
    ratios = []
    for blocks in {min(count, len(errors)) for count in (25, 75, 200)}:
        before, after = (
            np.var(np.diff([part.mean() for part in np.array_split(each, blocks)]))
            for each in (without_input, errors)
        )
        ratios.append((blocks - 4) * (before - after) / (after + 1e-18 * before))
    return float(max(ratios))
