"""All the passages and all the unknowns of one calibration, as a function to minimise."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.calibration import unknowns as kinds
from softgauge_estimators.calibration.equations import beginning, equations
from softgauge_estimators.calibration.likelihood import Misfit, SegmentJob, misfit, reference_weights
from softgauge_estimators.calibration.segments import Run, Segment, passages
from softgauge_estimators.calibration.smoothing import noticeable_inputs, smooth
from softgauge_estimators.calibration.unknowns import Unknown
from softgauge_estimators.errors import DivergenceError, InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import unknown

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Sequence[Any]]
"""Like `map`, but free to use other processes."""
_BLOCKS = 20
_VALUES_FOR_OWN_SCATTER = 50


class Outlier(NamedTuple):
    """A reference value so far from the estimate that it counted for little."""

    run: str
    variable: str
    time: float
    value: float


class Evaluation(NamedTuple):
    """The posterior at one position. The blocks hold the data's share alone."""

    cost: float
    reference_cost: float
    autocorrelation: float
    """Of the measurements' innovations, from one to the next."""
    gradient: Array
    curvature: Array
    block_gradients: Array
    block_informations: Array
    block_runs: list[str]
    repetition: Array
    outliers: list[Outlier]


class Part(NamedTuple):
    passage: Segment
    beginning: Any
    columns: list[int]
    """Where its unknowns are among all."""


class Problem:
    def __init__(
        self, system: System, runs: Sequence[Run], chosen: Sequence[Unknown], mapper: Mapper
    ) -> None:
        self._mapper, self._measurements = mapper, [each.name for each in system.measurements]
        self._references = list(dict.fromkeys(name for run in runs for name in run.references))
        published = [each.name for each in system.published]
        if stray := [name for name in self._references if name not in published]:
            raise InputError(f"references: {unknown('estimate', stray[0], published)}")
        self._systems = [run.sensor.system for run in runs]
        fitted = [each.name for each in chosen]
        self._declared_noise, self._input_noise = system.input_noise, system.input_noise.copy()
        self._smoothed = [
            index
            for index in noticeable_inputs(system, runs[0].sensor.period)
            if f"{system.inputs[index].name}.noise" not in fitted
        ]
        found = self._passages(runs)
        self._local = [*chosen, *self._scatters(system, [passage for _, passage in found])]
        self._equations = equations(system, self._local, self._references, self._input_noise)
        self.unknowns = [each for each in self._local if not each.per_run]
        self.parts = self._parts(found)
        self.weight = 1.0
        """What a measurement counts for, if a reference counts for one."""

    @property
    def prior(self) -> Array:
        """The information about each unknown before the data."""
        return np.array([each.prior_sd**-2 for each in self.unknowns])

    def counts(self) -> tuple[int, int, int]:
        """Of steps, measured values and reference values."""
        present = np.concatenate([np.isfinite(part.passage.observed) for part in self.parts])
        measured = int(present[:, : len(self._measurements)].sum())
        return len(present), measured, int(present.sum()) - measured

    def reference_worth(self) -> float:
        """How many independent values the references are taken for."""
        found = [part.passage for part in self.parts]
        return sum(
            float(np.isfinite(each.references).sum(axis=0) @ reference_weights(each)) for each in found
        )

    def screen(self, runs: Sequence[Run]) -> bool:
        """Let better sensors judge the same data. True if that changes what there is to fit."""
        old, self.parts = self.parts, self._parts(self._passages(runs))
        return len(old) != len(self.parts) or any(
            a.passage.taken_over or not np.array_equal(a.passage.observed, b.passage.observed, equal_nan=True)
            for a, b in zip(old, self.parts, strict=True)
        )

    def cost(self, position: Array) -> float:
        try:
            return sum(each.cost for each in self._misfits(position, False)) + self._penalty(position)
        except DivergenceError:
            return np.inf

    def evaluate(self, position: Array) -> Evaluation:
        size, misfits = len(position), self._misfits(position, True)
        slopes = np.array([each.slope(at) for each, at in zip(self.unknowns, position, strict=True)])
        gradients, informations, runs, outliers = [], [], [], []
        stiffening, repetition = np.zeros((2, size, size))
        for (passage, _, columns), found in zip(self.parts, misfits, strict=True):
            spread = np.diag(slopes)[columns]
            gradients.append(found.gradients @ spread)
            informations.append(spread.T @ found.informations @ spread)
            stiffening += spread.T @ found.stiffening @ spread
            repetition += spread.T @ found.repetition @ spread
            runs += [passage.run] * len(found.gradients)
            for step, column in found.outliers:
                name, value = (
                    self._references[column - len(self._measurements)],
                    passage.observed[step, column],
                )
                outliers.append(Outlier(passage.run, name, float(passage.times[step]), float(value)))
        products, squares = np.sum([each.echo for each in misfits], axis=0)
        by_block, matrices = np.concatenate(gradients), np.concatenate(informations)
        return Evaluation(
            sum(each.cost for each in misfits) + self._penalty(position),
            sum(each.reference_cost for each in misfits),
            float(products / (squares or 1.0)),
            by_block.sum(axis=0) + self.prior * position,
            matrices.sum(axis=0) + stiffening + np.diag(self.prior),
            by_block,
            matrices,
            runs,
            repetition,
            outliers,
        )

    def _penalty(self, position: Array) -> float:
        return float(self.prior @ position**2 / 2)

    def _misfits(self, position: Array, derivatives: bool) -> list[Misfit]:
        values = np.array([each.value(at) for each, at in zip(self.unknowns, position, strict=True)])
        total = sum(len(part.passage.times) for part in self.parts)
        jobs = [
            SegmentJob(self._equations, passage, start, values[columns], derivatives, self.weight, blocks)
            for passage, start, columns in self.parts
            for blocks in [max(1, round(_BLOCKS * len(passage.times) / total))]
        ]
        found = list(self._mapper(misfit, jobs))
        for part, each in zip(self.parts, found, strict=True):
            if isinstance(each, DivergenceError):
                raise DivergenceError(f"{part.passage.run}: {each}")
        return found

    def _passages(self, runs: Sequence[Run]) -> list[tuple[System, Segment]]:
        found = []
        for system, run in zip(self._systems, runs, strict=True):
            own = passages(run, self._measurements, self._references)
            if not any(np.isfinite(passage.observed).any() for passage in own):
                raise InputError(
                    f"{run.name}: there is no step with all inputs and a measurement or a reference; "
                    "replay it to see why"
                )
            found += [(system, passage) for passage in own]
        for index in self._smoothed:
            series = [passage.inputs[:, index] for _, passage in found]
            self._input_noise[index] = smooth(series, self._declared_noise[index])
        return found

    def _scatters(self, system: System, found: Sequence[Segment]) -> list[Unknown]:
        """The noise of each reference that does not state its own, starting from a tenth of its spread.

        It takes in what the model misses, which differs from run to run. Runs with enough values get one
        each, or the run that the model suits least would bend the parameters for all.
        """
        units, scatters = {each.name: each.unit for each in system.published}, []
        for column, name in enumerate(self._references):
            own = [each.references[np.isnan(each.stated_sds[:, column]), column] for each in found]
            counts = Counter[str]()
            for passage, values in zip(found, own, strict=True):
                counts[passage.run] += int(np.isfinite(values).sum())
            if counts.total():
                values = np.concatenate(own)
                start = max(0.1 * np.nanstd(values), 1e-3 * np.nanmean(np.abs(values))) or 1e-3
                per_run = len(counts) > 1 and min(counts.values()) >= _VALUES_FOR_OWN_SCATTER
                scatter = kinds.level(name, "scatter", units[name], float(start))
                scatters.append(replace(scatter, per_run=per_run))
        return scatters

    def _parts(self, found: Sequence[tuple[System, Segment]]) -> list[Part]:
        alone, parts = sum(passage.fresh for _, passage in found) == 1, []
        for system, passage in found:
            readings = passage.observed[0, [self._measurements.index(m.name) for m in system.measurements]]
            columns = [self._column(each, system, passage, readings) for each in self._local]
            parts.append(Part(passage, beginning(system, self._local, passage, readings, alone), columns))
        return parts

    def _column(self, local: Unknown, system: System, passage: Segment, readings: Array) -> int:
        """The place of an unknown among all. One that each run has of its own is added when first met."""
        label = f"{passage.run}:{local.name}" if local.per_run else local.label
        labels = [each.label for each in self.unknowns]
        if label in labels:
            return labels.index(label)
        if local.kind == "scatter":
            own = local
        elif local.kind == "initial":
            x = system.start(passage.inputs[0], passage.parameters, readings).x
            own = kinds.initial(system, local.subject, float(x[system.names.index(local.subject)]))
        else:
            index = list(system.model.parameters).index(local.subject)
            own = kinds.parameter(system.parameters[index], float(passage.parameters[index]))
        self.unknowns.append(replace(own, per_run=True, run=passage.run))
        return len(labels)
