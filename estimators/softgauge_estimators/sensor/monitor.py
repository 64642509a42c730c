"""The checks that compare readings with the model: spikes, mismatch, and which instrument has drifted."""

import math
from dataclasses import dataclass, field

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.base import Step
from softgauge_estimators.sensor.tracker import Report, Track, Tracker

_MEMORY = 30.0
"""Steps over which the squared innovations are averaged."""
LARGEST_SQUARE = 100.0
_LONGEST_SPIKE = 2
_GROSS = 9.0
"""Times the limit on the squares: innovations that are lastingly three times those of a mismatch."""
_TRIAL_STEPS = 120
_TRIAL_PAUSE = 120
_CONSISTENT = 4.0
"""The largest chi-square per measurement at which the rest are said to agree."""
_CLEAR_LEAD = 12.0


@dataclass(slots=True)
class Findings:
    """What the monitor remembers, per measurement."""

    levels: list[float]
    """The running mean of the squared innovation over its expected variance."""
    outliers: list[int]
    """How many readings in a row were far from the prediction."""
    offset_variances: list[float]
    drifting: list[int] = field(default_factory=list)
    peak: float = 0.0
    """The highest level of the present mismatch."""
    was_gross: bool = False
    """An earlier mismatch was gross, or was put down to false readings, which is only likely."""


class Monitor:
    def __init__(self, tracker: Tracker, spikes: list[float], mismatch: float) -> None:
        self._tracker, self._limit = tracker, mismatch**2 or math.inf
        self._half_limit = self._limit / 2
        self._spike_squares = [spike**2 or math.inf for spike in spikes]
        self._noise_variances = (tracker.system.nominal_noise**2).tolist()
        self.names = [each.name for each in tracker.system.measurements]
        self.restart()

    def restart(self) -> None:
        count = len(self.names)
        self.findings = Findings([1.0] * count, [0] * count, [0.0] * count)
        self._trial: _Trial | None = None
        self._pause, self.is_uneasy = 0, False

    def explain(self) -> None:
        """The mismatch has been traced to false readings. It still has to fade."""
        self.findings.levels = [min(level, 2 * self._limit) for level in self.findings.levels]
        self.findings.was_gross, self.findings.peak, self._trial, self._pause = True, 0.0, None, 0

    def scores(self, step: Step) -> list[float]:
        """The innovations in standard deviations; NaN where there was no reading."""
        variances = self._noise_variances if step.variances is None else step.variances.tolist()
        scores: list[float] = step.innovations.tolist()
        for row, offset in enumerate(self.findings.offset_variances):
            scores[row] /= math.sqrt(abs(variances[row] + offset) or 1e-300)
        return scores

    def spikes(self, scores: list[float]) -> list[int]:
        """The readings to drop. One that stays far out for longer than a spike is real, and is followed."""
        found, findings = [], self.findings
        for row, score in enumerate(scores):
            limit = self._spike_squares[row]
            if score * score > limit and score * score > limit * findings.levels[row]:
                findings.outliers[row] += 1
                if findings.outliers[row] <= _LONGEST_SPIKE:
                    found.append(row)
            elif score == score:
                findings.outliers[row] = 0
        return found

    @property
    def has_jumped(self) -> bool:
        """A measurement has just stayed far out for longer than a spike."""
        return max(self.findings.outliers, default=0) > _LONGEST_SPIKE

    @property
    def is_gross(self) -> bool:
        return self.findings.peak > _GROSS * self._limit

    @property
    def has_been_gross(self) -> bool:
        return self.findings.was_gross or self.is_gross

    def observe(
        self, scores: list[float], readings: Array, track: Track, report: Report, used: dict[str, float]
    ) -> list[str]:
        """Take in a step, and put its scores in `used`. Returns the measurements that do not match."""
        findings, mismatched, self.is_uneasy = self.findings, [], False
        findings.offset_variances, levels = report.offset_variances, findings.levels
        for row, name in enumerate(self.names):
            if (score := scores[row]) == score:
                used[name] = score
            if dropped := row in findings.drifting:
                spread = math.sqrt(self._noise_variances[row] + report.offset_variances[row])
                score = (readings[row] - report.predictions[row]) / spread
            if (square := score * score) == square:
                square = square if square < LARGEST_SQUARE else LARGEST_SQUARE
                levels[row] += (square - levels[row]) / _MEMORY
            if dropped and levels[row] < 2:
                findings.drifting.remove(row)
            elif levels[row] > self._half_limit and not dropped:
                self.is_uneasy = True
                if levels[row] > self._limit or findings.outliers[row] > _LONGEST_SPIKE:
                    mismatched.append(name)
                    findings.peak = max(findings.peak, levels[row])
        if mismatched:
            self._investigate(readings, track)
        else:
            self._trial, self._pause = None, 0
            if findings.peak and not self.is_uneasy:
                findings.was_gross, findings.peak = self.has_been_gross, 0.0
        return mismatched

    def _investigate(self, readings: Array, track: Track) -> None:
        trusted = [row for row in range(len(readings)) if row not in self.findings.drifting]
        if len(trusted) < 3 or not self._tracker.observer.has_covariance or self._tracker.observer.is_slow:
            return
        if self._pause:
            self._pause -= 1
        elif self._trial is None:
            self._trial = _Trial(self._tracker, track, trusted)
        else:
            readings = readings.copy()
            readings[self.findings.drifting] = np.nan
            try:
                self._trial.advance(track, readings)
            except DivergenceError:
                self._trial, self._pause = None, _TRIAL_PAUSE
                return
            if self._trial.steps == _TRIAL_STEPS:
                if (culprit := self._trial.culprit()) is not None:
                    self.findings.drifting.append(culprit)
                self._trial, self._pause = None, _TRIAL_PAUSE


class _Trial:
    """Runs one filter without each measurement. The culprit is the one whose absence makes the rest agree."""

    def __init__(self, tracker: Tracker, track: Track, suspects: list[int]) -> None:
        self._tracker, self._tracks, self.steps = tracker, dict.fromkeys(suspects, track), 0
        self._innovations: dict[int, list[Array]] = {row: [] for row in suspects}
        self._variances: dict[int, Array | None] = {}

    def advance(self, live: Track, readings: Array) -> None:
        self.steps += 1
        for row, track in self._tracks.items():
            others = readings.copy()
            others[row] = np.nan
            self._tracks[row], step = self._tracker.advance(track, live.time, live.inputs, others)
            self._variances[row] = step.variances
            if self.steps > _TRIAL_STEPS // 2:  # the first half lets it shake off the culprit's pull
                self._innovations[row].append(step.innovations)

    def culprit(self) -> int | None:
        (best, row), (runner_up, _) = sorted((self._disagreement(row), row) for row in self._tracks)[:2]
        agree = best < _CONSISTENT * (len(self._tracks) - 1)
        return row if agree and runner_up > 1.5 * best + _CLEAR_LEAD else None

    def _disagreement(self, row: int) -> float:
        """A chi-square of the other measurements' mean innovations, allowing for their declared offsets."""
        innovations = np.array(self._innovations[row])
        counts = np.isfinite(innovations).sum(axis=0)
        means = np.nansum(innovations, axis=0) / np.maximum(counts, 1)
        allowed = np.array(self._tracker.report(self._tracks[row]).offset_variances)
        allowed = allowed + np.asarray(self._variances[row]) / np.maximum(counts, 1)
        return float(np.sum(means[counts > 0] ** 2 / allowed[counts > 0]))
