"""Looking at a system near a point: what the estimators are designed from when they are built."""

import copy
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.kernel import Array, Kernel
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import unknown

Point = tuple[Array, Array, Array]
"""Values of x, u and p."""

NEUTRAL = 1e-6
"""A mode that changes by less than this in a period neither grows nor decays."""
_PROBE_COUNT = 12


class Jacobians(NamedTuple):
    """A system's linearisation at one point."""

    dynamics: Array
    """df/dx"""
    readings: Array
    """dh/dx"""
    predictions: Array
    noise: Array
    """One sd of each reading about its prediction."""


class Lineariser:
    """Gives the `Jacobians` at a point."""

    def __init__(self, system: System) -> None:
        jacobians = (ca.jacobian(each, system.x) for each in (system.f, system.h))
        self._kernel = system.kernel(*jacobians, system.h, reading_noise(system))

    def __call__(self, x: Array, u: Array, p: Array) -> Jacobians:
        dynamics, readings, predictions, noise = self._kernel.parts(x, u, p)
        return Jacobians(finite(dynamics), finite(readings), predictions[:, 0], noise[:, 0])


def unbounded(system: System, **changes: Any) -> System:
    """A view for an `Integrator` that must not clip, optionally with another `f` and more symbols in `u`."""
    view, free = copy.copy(system), np.full(system.size, np.inf)
    vars(view).update(changes, lower=-free, upper=free, scale=system.scale, _shared={})
    return view


def reading_noise(system: System) -> Any:
    """Symbolic: each instrument's own noise, with that of the inputs in its formula."""
    return ca.sqrt(system.noise**2 + ca.sum2(system.by_input_noise(system.h) ** 2))


def reading_errors(system: System) -> Kernel:
    """The slopes of the readings by the states and by the offsets, and their noise."""
    slopes = ca.jacobian(system.h, system.x), system.by_offsets(system.h - system.y)
    return system.shared("reading errors", lambda: system.kernel(*slopes, reading_noise(system)))


def slices(*sizes: int) -> list[slice]:
    """Where parts of these sizes lie in a flat array."""
    return [slice(*edges) for edges in pairwise(accumulate(sizes, initial=0))]


def finite(slopes: Array) -> Array:
    """At a kink such as sqrt(0) the slope is infinite; zero serves for one step."""
    return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0, neginf=0)


def nominal(system: System) -> Point:
    return system.nominal_state, system.nominal_inputs, system.nominal_parameters


def probes(system: System) -> list[Point]:
    """Points about the nominal one, always the same, so that a zero there is not taken for a law."""

    def scatter() -> list[Point]:
        random, slopes = np.random.default_rng(0), system.kernel(system.f, system.h)
        x, u, p = nominal(system)
        low = np.maximum(x - system.scale, x - 0.5 * (x - system.lower))
        high = np.minimum(x + system.scale, x + 0.5 * (system.upper - x))
        ranges = np.array([_usual_range(system, index) for index in range(len(u))]).reshape(-1, 2)
        points = [(random.uniform(low, high), random.uniform(*ranges.T), p) for _ in range(4 * _PROBE_COUNT)]
        return [each for each in points if np.isfinite(slopes(*each)).all()][:_PROBE_COUNT] or [
            nominal(system)
        ]

    return system.shared("probes", scatter)


def _usual_range(system: System, index: int) -> tuple[float, float]:
    signal = system.inputs[index]
    low, high = signal.span or (-np.inf, np.inf)
    if not (signal.span and system.model.batch):  # a batch has no operating point to stay near
        reach = 0.1 * (min(abs(signal.nominal) or np.inf, high - low) if signal.nominal or signal.span else 1)
        low, high = signal.nominal - reach, signal.nominal + reach
    return max(low, signal.bounds[0]), min(high, signal.bounds[1])


def slowest_decay(dynamics: Array, period: float) -> float:
    """In 1/s, among the modes that decay at all; infinite if none does."""
    decays = -np.linalg.eigvals(dynamics).real
    return float(decays[decays * period > NEUTRAL].min(initial=np.inf))


def influential(system: System, among: Iterable[int]) -> list[int]:
    """Those of these entries of x that reach a measurement through the equations, by way of each other."""
    among = list(among)
    links = depends(system.f, system.x)[np.ix_(among, among)]
    reached = depends(system.h, system.x)[:, among].any(axis=0)
    for _ in among:
        reached = reached | links[reached].any(axis=0)
    return [index for index, seen in zip(among, reached, strict=True) if seen]


def depends(formulas: Any, symbols: Any) -> Any:
    """A table of truths: whether each formula has each symbol in it."""
    if not formulas.numel() or not symbols.numel():
        return np.zeros((formulas.numel(), symbols.numel()), dtype=bool)
    return ca.DM(ca.jacobian_sparsity(formulas, symbols), 1).full() > 0


def positions(place: str, kind: str, names: Iterable[str], known: Sequence[str]) -> list[int]:
    """Where the names in a setting stand among the known ones."""
    names = list(names)
    if problems := [
        f"estimator.{place}: {unknown(kind, name, known)}" for name in names if name not in known
    ]:
        raise ModelError("\n".join(problems))
    return [known.index(name) for name in names]


def leading(system: System, entries: Sequence[int], direction: Array) -> str:
    """The names that make up most of a direction in the scaled `entries` of x."""
    sizes = np.abs(direction)
    order = [index for index in np.argsort(-sizes)[:3] if sizes[index] > 0.3 * sizes.max()]
    return ", ".join(system.names[entries[index]] for index in order)
