"""What every estimator provides."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from softgauge_estimators.model.kernel import Array, Kernel
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.numerics.linearization import Lineariser, depends, nominal, slowest_decay
from softgauge_estimators.settings import Settings


class Tick(NamedTuple):
    """What is known at one step."""

    dt: float
    """Seconds since the last step: 0 at the first, and not always the period."""
    held: Array
    """The inputs that acted since the last step."""
    inputs: Array
    measurements: Array
    """NaN where there is none."""
    parameters: Array


class Step(NamedTuple):
    """What an estimator makes of one tick."""

    memory: Array
    innovations: Array
    """Measurement minus prediction; NaN where either is missing, or the prediction has no slope."""
    variances: Array | None = None
    """What the estimator expected of the innovations."""
    rates: Array | None = None
    """The uncertain rates, where the estimator has better values than their laws give."""
    problem: str | None = None
    """Why this step is less trustworthy than usual. It makes the estimate uncertain."""


SettingsT = TypeVar("SettingsT", bound=Settings)


class Observer(ABC, Generic[SettingsT]):
    """An estimator as a pure function from a memory and a tick to the next memory.

    All that it remembers is in `memory`, a flat array that starts with x and is never changed in place.
    That is what lets a sensor save it, undo a step and go back in time for a laboratory sample, and lets
    sensors with the same model share one observer. One that cannot apply to a model raises `ModelError`
    when it is built.
    """

    settings_type: ClassVar[type[Settings]] = Settings
    kind: str
    has_covariance: ClassVar[bool] = False
    """If so, the memory starts with a whole `Belief`, as `pack` lays it out."""
    is_slow: bool = False
    """A step may take many milliseconds, so the service runs it beside the loop."""
    memory_growth: int = 0
    """By how many numbers the memory can grow beyond what `start` gives."""
    unknown: Collection[str] = ()
    """Published variables of the system that this estimator knows nothing about. They are left out."""
    step_kernel: Kernel | None = None
    """The ordinary step as one formula, if there is one, which the sensor builds into its own kernel.

    From (memory, dt, held, inputs, measurements, parameters) to (memory, innovations, variances, trusted).
    Where `trusted` is not zero, `step` gives these very numbers, with no `rates` and no `problem`.
    """

    def __init__(self, system: System, settings: SettingsT, period: float) -> None:
        self.system = system
        self.settings = settings
        self.period = period

    @abstractmethod
    def start(self, belief: Belief, tick: Tick) -> Array:
        """The memory that holds this belief, at the start or after a correction from outside."""

    @abstractmethod
    def step(self, memory: Array, tick: Tick) -> Step:
        """Predict over `tick.dt`, then use the measurements that are there. May raise `DivergenceError`."""

    def adjustments(self, memory: Array) -> Array | None:
        """What to add to each published variable: a filter's lag, or NaN if it has lost its meaning."""
        return None

    def settling_time(self) -> float:
        """Seconds until a wrong start is forgotten: by default, three times the slowest stable mode."""
        return 3 / slowest_decay(Lineariser(self.system)(*nominal(self.system)).dynamics, self.period)


def untracked(system: System, tracked: Collection[str] = (), *, open_rates: bool = False) -> list[str]:
    """The drifting parameters that are not `tracked`, and the variables that are made of those alone.

    With `open_rates` the rates are estimated, not taken from their laws.
    """
    held = np.isin(system.names, [each.name for each in system.drifting if each.name not in tracked])
    formulas = system.g_open if open_rates else system.g
    by_entry, by_rate = depends(formulas, system.x), depends(formulas, system.r)
    nominal_only = by_entry[:, held].any(axis=1) & ~by_entry[:, ~held].any(axis=1) & ~by_rate.any(axis=1)
    return [each.name for each, left_out in zip(system.published, nominal_only, strict=True) if left_out]


def pack(belief: Belief) -> Array:
    return np.concatenate([belief.x, belief.covariance.ravel(), belief.sensitivity.ravel()])


def packed_size(system: System) -> int:
    return system.size * (1 + system.size + len(system.offsets))


def unpack(system: System, memory: Any) -> Belief:
    """From an array, or from a column of a routine."""
    n, offsets = system.size, len(system.offsets)
    end = n + n * n
    return Belief(
        memory[:n], memory[n:end].reshape(n, n), memory[end : end + n * offsets].reshape(n, offsets)
    )
