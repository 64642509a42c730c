"""What the instruments of a simulated process read, with their noise and dead time."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.simulation.folds import RowFormulas
from softgauge_estimators.simulation.rows import Block, Row
from softgauge_estimators.simulation.scenario import Scenario


class Instruments:
    """Turns the true states, inputs and parameters into rows."""

    def __init__(self, model: Model, system: System, scenario: Scenario, seed: int) -> None:
        self._system = system
        self._scenario = scenario
        self._random = np.random.default_rng(seed)
        learned = [each for each in model.parameters.values() if each.drift is not None and not each.internal]
        shown = [index for index, each in enumerate(system.published) if not each.internal]
        published = [system.published[index] for index in shown]
        self._true_names = [each.name for each in (*system.inputs, *published, *learned)]
        values = system.open([each.symbol for each in learned])
        formulas = flat(system.h, system.noise, system.u, system.g[shown, 0], values)
        self._observe = system.kernel(formulas)
        self._observe_rows = RowFormulas(system, formulas)
        self._delay_steps = {each.name: round(each.delay / model.period) for each in system.measurements}
        self._lines: dict[str, deque[float]] = {}

    def restart(self) -> None:
        """Forget the readings that are still on their way."""
        self._lines.clear()

    def noise(self, count: int) -> Array:
        """For so many rows: a draw for each input and measurement, in sds."""
        shape = count, len(self._system.inputs) + len(self._system.measurements)
        if not self._scenario.noisy:
            return np.zeros(shape)
        limit = self._scenario.noise_limit
        draws: Array = np.minimum(np.maximum(self._random.standard_normal(shape), -limit), limit)
        return draws

    def row(
        self,
        time: float,
        given: Mapping[str, float],
        x: Array,
        u: Array,
        p: Array,
        noise: Sequence[float],
        *,
        keep: bool,
    ) -> Row:
        """Without `keep` this is only a look: the delayed readings do not move on."""
        observed = self._observe(x, u, p).tolist()
        return Row(time, *self._read(given, observed, noise, partial(self._delayed_value, keep=keep)))

    def block(self, times: Array, given: Mapping[str, Array], x: Array, u: Array, p: Array) -> Block:
        """`x`, `u` and `p` have a row for each time."""
        observed = self._observe_rows(x, u, p).T
        return Block(times, *self._read(given, observed, self.noise(len(times)).T, self._delayed_column))

    def _read(
        self, given: Mapping[str, Any], observed: Any, noise: Any, delayed: Callable[[str, Any], Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The signals and the truth. Each value is a number or a whole column."""
        inputs = self._system.inputs
        meters = self._system.measurements
        truth = dict(zip(self._true_names, observed[2 * len(meters) :], strict=True))
        signals = dict(given)
        for index, each in enumerate(inputs):
            signals[each.name] = given[each.name] + each.noise * noise[index]
        for index, meter in enumerate(meters):
            value = observed[index]
            truth.setdefault(meter.name, value)
            if self._delay_steps[meter.name]:
                value = delayed(meter.name, value)
            signals[meter.name] = value + observed[len(meters) + index] * noise[len(inputs) + index]
        return signals, truth

    def _delayed_value(self, name: str, value: float, *, keep: bool) -> float:
        line = self._line(name, value)
        oldest = line[0]
        if keep:
            line.append(value)
        return oldest

    def _delayed_column(self, name: str, values: Array) -> Array:
        line = self._line(name, float(values[0]))
        oldest_first = np.concatenate([np.array(line), values])
        line.extend(values.tolist())
        return oldest_first[: len(values)]

    def _line(self, name: str, first: float) -> deque[float]:
        if name not in self._lines:
            self._lines[name] = deque([first] * self._delay_steps[name], self._delay_steps[name])
        return self._lines[name]
