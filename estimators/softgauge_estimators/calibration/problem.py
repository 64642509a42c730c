"""All the segments and all the unknowns of one calibration, as a function to minimise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.calibration import unknowns as kinds
from softgauge_estimators.calibration.equations import PassValues, constants_of, equations, first_belief
from softgauge_estimators.calibration.failure import explained
from softgauge_estimators.calibration.likelihood import Misfit, SegmentJob, misfit, reference_weights
from softgauge_estimators.calibration.scatter import limited, scatters_of
from softgauge_estimators.calibration.schedule import Visits, visits_of
from softgauge_estimators.calibration.screening import Screening
from softgauge_estimators.calibration.segments import Run, Segment
from softgauge_estimators.calibration.smoothing import noticeable_inputs, smooth
from softgauge_estimators.calibration.unknowns import Unknown
from softgauge_estimators.errors import DivergenceError, InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import unknown

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Sequence[Any]]
"""Like `map`, but free to use other processes."""
_BLOCKS = 20
_DIFFERENCE_STRIDES = 1e-6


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
    largest_score: float
    """Of the measurements' innovations, in sds."""
    autocorrelation: float
    """Of those, from one to the next."""
    gradient: Array
    curvature: Array
    block_gradients: Array
    block_informations: Array
    block_runs: list[str]
    repetition: Array
    outliers: list[Outlier]


class Part(NamedTuple):
    """A segment, with what its passes need."""

    segment: Segment
    system: System
    """Of its run."""
    first_readings: Array
    columns: list[int]
    """Where its unknowns are among all."""
    visits: Visits


class Problem:
    """The cost of a position: minus the logarithm of its posterior density."""

    def __init__(
        self, system: System, runs: Sequence[Run], chosen: Sequence[Unknown], mapper: Mapper
    ) -> None:
        self.system = system
        self._mapper = mapper
        self._measurements = [each.name for each in system.measurements]
        self._references = list(dict.fromkeys(name for run in runs for name in run.references))
        published = [each.name for each in system.published]
        if stray := [name for name in self._references if name not in published]:
            raise InputError(f"references: {unknown('estimate', stray[0], published)}")
        self._systems = [run.sensor.system for run in runs]
        fitted = [each.name for each in chosen]
        self._input_noise = system.input_noise.copy()
        self._smoothed = [
            index
            for index in noticeable_inputs(system, runs[0].sensor.period)
            if f"{system.inputs[index].name}.noise" not in fitted
        ]
        found = self._segments(runs)
        self._local = [*chosen, *scatters_of(system, self._references, [segment for _, segment in found])]
        self._equations = equations(system, self._references)
        self.unknowns = [each for each in self._local if not each.per_run]
        self._set_parts(found)
        self.weight = 1.0
        """What a measurement counts for, if a reference counts for one."""

    def counts(self) -> tuple[int, int, int]:
        """Of steps, measured values and reference values."""
        present = np.concatenate([np.isfinite(part.segment.observed) for part in self.parts])
        measured = int(present[:, : len(self._measurements)].sum())
        return len(present), measured, int(present.sum()) - measured

    def reference_worth(self) -> float:
        """How many independent values the references are taken for."""
        return sum(
            float(
                np.isfinite(part.segment.references).sum(axis=0)
                @ reference_weights(part.segment, part.visits)
            )
            for part in self.parts
        )

    def screen(self, runs: Sequence[Run]) -> None:
        """Let better sensors judge the same data."""
        self._set_parts(self._segments(runs))

    def feed_samples(self, outliers: Sequence[Outlier]) -> list[str]:
        """From now on the filter gets the samples, all but these. Returns the variables that have any."""
        for index, part in enumerate(self.parts):
            segment = part.segment
            for each in outliers:
                if each.run == segment.run:
                    segment.reported[segment.times == each.time, self._references.index(each.variable)] = (
                        np.inf
                    )
            self.parts[index] = part._replace(visits=visits_of(segment, feeds=True))
        is_fed = np.any([part.visits.is_fed.any(axis=0) for part in self.parts], axis=0)
        return list(compress(self._references, is_fed))

    def limit_scatters(self) -> None:
        for index, each in enumerate(self.unknowns):
            if each.kind == "scatter":
                column = self._references.index(each.subject)
                series = [part.segment.references[:, column] for part in self.parts if index in part.columns]
                self.unknowns[index] = limited(each, series)

    def cost(self, position: Array) -> float:
        try:
            return sum(each.cost for each in self._misfits(position, [])) + self._penalty(position)
        except DivergenceError:
            return np.inf

    def evaluate(self, position: Array, free: Sequence[int] | None = None) -> Evaluation:
        """The data's slopes are worked out for the `free` unknowns, by default all, and are 0 for others."""
        size = len(position)
        free = range(size) if free is None else free
        misfits = self._misfits(position, free)
        gradients, informations, runs, outliers = [], [], [], []
        stiffening, repetition = np.zeros((2, size, size))
        for part, found in zip(self.parts, misfits, strict=True):
            segment = part.segment
            spread = np.eye(size)[[column for column in part.columns if column in free]]
            gradients.append(found.gradients @ spread)
            informations.append(spread.T @ found.informations @ spread)
            stiffening += spread.T @ found.stiffening @ spread
            repetition += spread.T @ found.repetition @ spread
            runs += [segment.run] * len(found.gradients)
            for step, column in found.outliers:
                name = self._references[column - len(self._measurements)]
                time = float(segment.times[step])
                outliers.append(Outlier(segment.run, name, time, float(segment.observed[step, column])))
        products, squares = np.sum([each.lag_sums for each in misfits], axis=0)
        by_block = np.concatenate(gradients)
        matrices = np.concatenate(informations)
        return Evaluation(
            sum(each.cost for each in misfits) + self._penalty(position),
            sum(each.reference_cost for each in misfits),
            max(each.largest_score for each in misfits),
            float(products / (squares or 1.0)),
            by_block.sum(axis=0) + self.prior @ position,
            matrices.sum(axis=0) + stiffening + self.prior,
            by_block,
            matrices,
            runs,
            repetition,
            outliers,
        )

    def trial(self, part: Part, position: Array) -> PassValues:
        values = {
            local: self.unknowns[column].value(position[column])
            for local, column in zip(self._local, part.columns, strict=True)
        }
        constants = constants_of(
            self.system, self._references, part.segment.parameters, self._input_noise, values
        )
        p = constants[: len(self.system.parameters)]
        with np.errstate(all="ignore"):
            belief = first_belief(
                part.system, part.segment, part.first_readings, p, values, alone=self._is_alone
            )
        return PassValues(constants, *belief)

    def _penalty(self, position: Array) -> float:
        return float(position @ self.prior @ position / 2)

    def _misfits(self, position: Array, free: Sequence[int]) -> list[Misfit]:
        total = sum(len(part.segment.times) for part in self.parts)

        def moved(part: Part, column: int) -> tuple[PassValues, float]:
            distance = _DIFFERENCE_STRIDES * self.unknowns[column].stride
            if position[column] + distance > self.unknowns[column].limits[1]:
                distance = -distance
            return self.trial(part, position + distance * (np.arange(len(position)) == column)), distance

        jobs = [
            SegmentJob(
                self._equations,
                part.segment,
                part.visits,
                self.trial(part, position),
                [moved(part, column) for column in part.columns if column in free],
                self.weight,
                max(1, round(_BLOCKS * len(part.segment.times) / total)),
            )
            for part in self.parts
        ]
        found = list(self._mapper(misfit, jobs))
        for job, each in zip(jobs, found, strict=True):
            if isinstance(each, DivergenceError):
                raise explained(each, self.system, self._references, job)
        return found

    def _segments(self, runs: Sequence[Run]) -> list[tuple[System, Segment]]:
        self.screenings = [Screening(run) for run in runs]
        found = []
        for system, run, screening in zip(self._systems, runs, self.screenings, strict=True):
            own = screening.segments(self._measurements, self._references)
            if not any(np.isfinite(segment.observed).any() for segment in own):
                reason = screening.usual_reason()
                raise InputError(
                    f"{run.name}: there is no step with all inputs and a measurement or a reference"
                    + f"; the sensor says: {reason}" * bool(reason)
                )
            found += [(system, segment) for segment in own]
        for index in self._smoothed:
            series = [segment.inputs[:, index] for _, segment in found]
            self._input_noise[index] = smooth(series, self.system.input_noise[index])
        return found

    def _set_parts(self, found: Sequence[tuple[System, Segment]]) -> None:
        self._is_alone = sum(segment.fresh for _, segment in found) == 1
        self.parts: list[Part] = []
        for system, segment in found:
            readings = segment.observed[0, [self._measurements.index(m.name) for m in system.measurements]]
            columns = [self._column(each, system, segment, readings) for each in self._local]
            self.parts.append(Part(segment, system, readings, columns, visits_of(segment, feeds=False)))
        self.prior = kinds.prior_information(self.system.model, self.unknowns)

    def _column(self, local: Unknown, system: System, segment: Segment, readings: Array) -> int:
        """The place of an unknown among all. One that each run has of its own is added when first met."""
        label = f"{segment.run}:{local.name}" if local.per_run else local.label
        labels = [each.label for each in self.unknowns]
        if label in labels:
            return labels.index(label)
        if local.kind == "scatter":
            own = local
        elif local.kind == "initial":
            x = system.start(segment.inputs[0], segment.parameters, readings).x
            own = kinds.initial(system, local.subject, float(x[system.names.index(local.subject)]))
        else:
            index = list(system.model.parameters).index(local.subject)
            own = kinds.parameter(system.parameters[index], float(segment.parameters[index]))
        self.unknowns.append(replace(own, per_run=True, run=segment.run))
        return len(labels)
