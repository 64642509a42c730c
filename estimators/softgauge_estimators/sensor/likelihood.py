"""The one test for faults: how much likelier the recent readings are with a fault than without it.

The recent past is run again under the hypothesis, and the innovations give the likelihood (Willsky and Jones,
1976). A constant innovation within the declared offsets costs nothing, and a reading that a hypothesis leaves
out costs what an ordinary one would.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.faults import Fault, rerun
from softgauge_estimators.sensor.limits import ALARM_SD, LARGEST_SCORE, LIKELIHOOD_LIMIT
from softgauge_estimators.sensor.stages.program import Program
from softgauge_estimators.sensor.track import Snapshot, Track

_SNAPSHOT_STEPS = 32


class HypothesisScore(NamedTuple):
    """On one hypothesis."""

    faults: Sequence[Fault]
    """All faults of the recent past, if it is accepted."""
    ratio: float
    """Twice the log of the likelihood ratio."""
    matches: bool = False
    """With it, the model matches the readings."""
    mends: bool = False
    """It removes two thirds of the misfit. A second fault may account for the rest."""
    wild_readings: int = 0
    """How many are still further off than counts."""

    @property
    def is_convincing(self) -> bool:
        return self.ratio > LIKELIHOOD_LIMIT and (self.matches or self.mends)


class LikelihoodTest:
    """Scores hypotheses on the rows since a snapshot, against the faults that are known already."""

    def __init__(
        self, program: Program, start: Snapshot, rows: Array, known: Sequence[Fault], noise_levels: Array
    ) -> None:
        """`noise_levels` is, for each measurement, how many times its declared variance its noise has."""
        self.known = known
        self.first = start.steps
        self.end = start.steps + len(rows)
        self.steps_taken = len(rows)
        self._rows = rows
        self._noise_levels = noise_levels
        self._track = track = Track(program.for_trials, start)
        self._snapshots = []
        evidence = []
        for row in range(0, len(rows), _SNAPSHOT_STEPS):
            self._snapshots.append(track.snapshot())
            evidence.append(rerun(track, rows[row : row + _SNAPSHOT_STEPS], known))
        self._evidence = np.concatenate(evidence)
        self._scores, self._weights = self._standardised(self._evidence)
        self._null: dict[int, tuple[float, float, int]] = {}

    def scores(self) -> Array:
        """The innovations in sds without any new fault, a row a step; 0 where there was no reading."""
        return self._scores

    def verdict(
        self, new: Sequence[Fault], *, instead_of: Sequence[Fault] = (), since: int | None = None
    ) -> HypothesisScore:
        """Judged on the readings from the onset, or `since` a later step."""
        faults = [*(each for each in self.known if each not in instead_of), *new]
        onset = max(self.first, min(each.onset for each in [*new, *instead_of]))
        start = self._snapshots[(onset - self.first) // _SNAPSHOT_STEPS]
        since = since or onset
        self._track.restore(start)
        self.steps_taken += self.end - start.steps
        try:
            evidence = rerun(self._track, self._rows[start.steps - self.first :], faults)[
                since - start.steps :
            ]
            self._track.check_finite()
        except (DivergenceError, np.linalg.LinAlgError):
            return HypothesisScore(faults, -math.inf)
        judged = slice(since - self.first, None)
        null_weights = self._weights[judged]
        if since not in self._null:
            self._null[since] = self._cost(self._evidence, self._scores[judged], null_weights, null_weights)
        null_cost, null_squares, count = self._null[since]
        scores, weights = self._standardised(evidence)
        cost, squares, _ = self._cost(evidence, scores, weights, null_weights)
        matches = squares <= 2 * count + ALARM_SD * math.sqrt(2 * count)
        mends = squares - count <= (null_squares - count) / 3
        wild = np.count_nonzero(np.abs(scores).max(axis=1) >= LARGEST_SCORE)
        return HypothesisScore(faults, null_cost - cost, matches, mends, int(wild))

    def _standardised(self, evidence: Array) -> tuple[Array, Array]:
        """The scores, and one over their sds; both 0 where there was no reading."""
        count = len(self._noise_levels)
        weights = 1 / np.sqrt(evidence[:, count : 2 * count] * self._noise_levels)
        scores = evidence[:, :count] * weights
        present = np.isfinite(scores)
        return np.where(present, scores, 0).clip(-LARGEST_SCORE, LARGEST_SCORE), np.where(present, weights, 0)

    def _cost(
        self, evidence: Array, scores: Array, weights: Array, null_weights: Array
    ) -> tuple[float, float, int]:
        """Of the null's readings: minus twice the log likelihood, the squares, and their number."""
        counted = null_weights > 0
        left_out = counted & (weights == 0)
        lasting = evidence[-1, 2 * len(self._noise_levels) :]
        bias = lasting * (scores * weights).sum(axis=0) ** 2 / (1 + lasting * (weights**2).sum(axis=0))
        squares = float((scores**2).sum() - bias.sum() + left_out.sum())
        spread = -2 * np.log(np.where(left_out, null_weights, weights)[counted]).sum()
        return squares + float(spread), squares, int(counted.sum())
