"""A track that follows the journal, with the samples and the faults that it meets on the way."""

from collections.abc import Sequence

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.sensor.faults import Fault, rerun
from softgauge_estimators.sensor.hypotheses import Review
from softgauge_estimators.sensor.journal import Journal, JournalPosition
from softgauge_estimators.sensor.laboratory.samples import Samples
from softgauge_estimators.sensor.stages.diagnose import LONGEST_SPIKE, mismatch_level
from softgauge_estimators.sensor.state import PAGE_STEPS
from softgauge_estimators.sensor.track import Track

_TRIAL_STEPS_PER_STEP = {True: 24, False: 4}
"""What trials may cost in the long run, by whether their steps run as one kernel."""
_SAVED_STEPS = 8000
"""For how long that allowance can be saved up. Half of it is kept for false pulses."""


class Timeline:
    """The live sensor is one. Going back for a sample makes another, which replaces it when it has caught up.

    Both find the same faults at the same steps, so a late sample ends exactly as one on time.
    """

    def __init__(
        self, track: Track, journal: Journal, samples: Samples, start: JournalPosition, *, is_live: bool
    ) -> None:
        self.track = track
        self._journal = journal
        self._samples = samples
        self._is_live = is_live
        self.bookmark: JournalPosition | None = None
        """At the last sample. The next one need not go back any further."""
        track.fields.is_reviewed[0] = 1
        self.move_to(start)

    def position(self) -> JournalPosition:
        return JournalPosition(self.track.snapshot(), self._window_start, self._page_start, self._faults)

    def move_to(self, position: JournalPosition) -> None:
        now, self._window_start, self._page_start, self._faults = position
        self.track.restore(now)
        self.track.fields.stop_at_step[0] = self._page_start.steps + PAGE_STEPS
        self._samples.announce(self.track)

    def follow(self, end: int) -> None:
        """Run the journal's rows up to this step."""
        if end > self.track.steps:
            self.track.run(self._journal.rows(self.track.steps, end), self.attend)

    def take_samples(self) -> None:
        """Those that are due at the present step, where no diagnosis is pending."""
        if self._samples.apply_due(self.track, is_live=self._is_live):
            self.bookmark = self.position()

    def attend(self) -> Sequence[Fault]:
        """Deal with an event of the diagnosis. Returns the faults that it has found."""
        track, fields = self.track, self.track.fields
        is_failing = fields.failing.item()
        if is_failing:
            track.check_finite()
        time = track.time
        is_sampled = fields.stop_at_time.item() <= time and self._samples.apply_due(
            track, is_live=self._is_live
        )
        fields.sampled_until[0] = time
        found = self._review() if fields.review_due.item() else ()
        if is_failing and not any(each.kind == "pulse" for each in found):
            raise DivergenceError(self._failure())
        if track.steps == self._page_start.steps + PAGE_STEPS:
            self._window_start = self._page_start
            self._page_start = now = track.snapshot()
            if self._faults:
                self._faults = [each for each in self._faults if each.end > self._window_start.steps]
            self._journal.turn(JournalPosition(now, self._window_start, now, self._faults))
        fields.stop_at_step[0] = self._page_start.steps + PAGE_STEPS
        if is_sampled:
            self.bookmark = self.position()
        return found

    def _review(self) -> Sequence[Fault]:
        track, fields = self.track, self.track.fields
        steps = track.steps
        review = Review(
            track, self._window_start, self._journal.rows(self._window_start.steps, steps), self._faults
        )
        verdict = review.false_pulse()
        if track.program.spec.observer.has_covariance and fields.review_debt[0] < steps - _SAVED_STEPS / 2:
            verdict = verdict or review.drifting_instrument()
            if not verdict and steps < fields.biased_until[0]:
                verdict = review.upset()
        cost = review.steps_taken / _TRIAL_STEPS_PER_STEP[track.program.is_fused]
        debt = max(fields.review_debt[0], steps - _SAVED_STEPS) + cost
        pause = fields.review_pause.item() or 1
        found = [each for each in verdict.faults if each not in self._faults] if verdict else []
        if verdict:
            self._adopt(verdict.faults, found[0])
        fields.review_debt[0] = debt
        fields.review_step[0] = steps + pause
        fields.review_pause[0] = min(2 * pause, PAGE_STEPS)
        return found

    def _adopt(self, faults: Sequence[Fault], new: Fault) -> None:
        """Run the window again with these faults known, and go on from there."""
        live, amended = self.track, Track(self.track.program, self._window_start)

        def take_samples() -> None:
            self._samples.apply_due(amended, is_live=self._is_live)

        take_samples()
        rerun(amended, self._journal.rows(amended.steps, self._page_start.steps), faults, take_samples)
        take_samples()
        self._page_start = amended.snapshot()
        rerun(amended, self._journal.rows(amended.steps, live.steps), faults, take_samples)
        take_samples()
        amended.check_finite()
        # An explanation is only likely, so the mismatch still has to fade.
        fading = 2 * mismatch_level(live.program.spec)
        was_far = (live.fields.outliers > LONGEST_SPIKE) | (live.fields.levels > fading / 2)
        levels = np.where(was_far, fading, 0)
        if new.kind != "instrument" and np.isfinite(fading):
            amended.fields.levels[:] = np.maximum(amended.fields.levels, levels)
        if new.kind == "pulse":
            amended.fields.was_gross[0] = 1
        self._faults = faults
        live.restore(amended.snapshot())

    def _failure(self) -> str:
        system, fields = self.track.program.spec.system, self.track.fields
        if fields.time[0] < fields.recovered_at[0] and (fields.outliers > LONGEST_SPIKE).any():
            return "it may have restarted from false readings"
        distances = np.abs(fields.memory[: system.size] - system.nominal_state) / system.scale
        return f"{system.drifting[distances[len(system.states) :].argmax()].name} has run away"
