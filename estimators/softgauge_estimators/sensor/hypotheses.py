"""The hypotheses that are put to the likelihood test when the innovations raise an alarm."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.faults import Fault, struck
from softgauge_estimators.sensor.likelihood import HypothesisScore, LikelihoodTest
from softgauge_estimators.sensor.limits import ALARM_SD, LIKELIHOOD_LIMIT
from softgauge_estimators.sensor.stages.diagnose import LONGEST_SPIKE, mismatch_level
from softgauge_estimators.sensor.state import PAGE_STEPS
from softgauge_estimators.sensor.track import Snapshot, Track

_RETURN_SHARE = 0.25
"""A signal is back when it is within this share of its jumps from where it was."""
_NEIGHBOURS = 8
_ONSET_FACTORS = (1, 1.5, 2.5, 4)
"""A fault starts before it shows, so these multiples of its apparent age are tried."""
_JUMP_VARIANCES = (1 / 9, 1, 9)
"""Times a parameter's initial variance."""
_DRIFT_VARIANCES = (10, 100)
"""Times the declared drifts' variance. The larger is tried only once the smaller is in force."""


class Review:
    """One search for a fault in the rows that led from `start` to a track's present."""

    def __init__(self, track: Track, start: Snapshot, rows: Array, known: Sequence[Fault]) -> None:
        self._track = track
        self._spec = track.program.spec
        self._start = start
        self._rows = rows
        self._known = known

    @cached_property
    def _test(self) -> LikelihoodTest:
        noise_levels = np.maximum(self._track.fields.white_levels, 1)
        return LikelihoodTest(self._track.program, self._start, self._rows, self._known, noise_levels)

    @cached_property
    def _struck_rows(self) -> Array:
        return struck(self._rows, self._start.steps, self._known)

    @property
    def steps_taken(self) -> int:
        return self._test.steps_taken if "_test" in vars(self) else 0

    def false_pulse(self) -> HypothesisScore | None:
        """A signal that jumped away and back, as when a transmitter is worked on."""
        pulses = list(self._pulses())
        # A card may fail as a whole. An input is struck only alone: the measurements must speak against it.
        measured = [each for each in pulses if not each.sizes]
        best = None
        for group in [[each] for each in pulses] + [measured] * (len(measured) > 1):
            onset = min(each.onset for each in group)
            misled = [each for each in self._known if each.kind != "pulse" and each.end > onset]
            verdict = self._test.verdict(
                group, instead_of=[e for e in misled if e.onset >= self._start.steps]
            )
            if verdict.is_convincing and (best is None or verdict.ratio > best.ratio + LIKELIHOOD_LIMIT):
                best = verdict
        return best

    def drifting_instrument(self) -> HypothesisScore | None:
        """The one of three or more measurements whose absence, and no other's, makes the rest agree."""
        fields = self._track.fields
        trusted = np.flatnonzero(fields.isolated == 0).tolist()
        is_mismatched = fields.levels[trusted].max(initial=0) > mismatch_level(self._spec)
        if len(trusted) < 3 or not is_mismatched or len(self._rows) < PAGE_STEPS:
            return None
        test = self._test
        since = test.end - PAGE_STEPS // 2  # until then the filter shakes off that instrument's pull
        faults = (Fault("instrument", test.first, test.end, len(fields.inputs) + row) for row in trusted)
        *_, second, best = sorted((test.verdict([e], since=since) for e in faults), key=lambda e: e.ratio)
        return best if best.matches and best.ratio > max(second.ratio, 0) + LIKELIHOOD_LIMIT else None

    def upset(self) -> HypothesisScore | None:
        """Learned parameters or measured states that have jumped, or a drift that is larger than declared."""
        test = self._test
        scores = test.scores()
        tails = np.cumsum(scores[::-1], axis=0) ** 2 / np.maximum(np.cumsum(scores[::-1] != 0, axis=0), 1)
        age = 1 + int(tails.sum(axis=1).argmax())
        onsets = sorted({max(test.first, test.end - round(age * factor)) for factor in _ONSET_FACTORS})
        larger = [each for each in _DRIFT_VARIANCES if each > 2 * self._track.fields.excess_drift[0]][:1]
        verdicts = [test.verdict([Fault("drift", onsets[0], test.end, sizes=[each])]) for each in larger]
        # More drift follows anything a little better, so it has to remove most of the misfit.
        verdicts = [*(each for each in verdicts if each.mends), *self._jump(onsets)]
        credible = (each for each in verdicts if each.is_convincing and each.wild_readings <= LONGEST_SPIKE)
        best = max(credible, key=lambda each: each.ratio, default=None)
        if best is None:
            return None
        onset = best.faults[-1].onset
        rivals = (
            test.verdict([each]) for each in [*self._outliers(scores, onset), *self._false_steps(onset)]
        )
        return None if any(each.ratio >= best.ratio for each in rivals) else best

    def _jump(self, onsets: Sequence[int]) -> list[HypothesisScore]:
        """One jump, in which each quantity is doubted as far as the evidence allows that it was the one."""
        system, test = self._spec.system, self._test
        is_learned = (np.arange(system.size) >= len(system.states)) & (system.drift_variance > 0)
        usual = is_learned * system.initial_sd**2
        for state, row in system.measured_states.items():
            usual[state] = (ALARM_SD * system.nominal_noise[row]) ** 2

        def jump(onset: int, variances: Array) -> HypothesisScore:
            return test.verdict([Fault("jump", onset, test.end, sizes=variances.tolist())])

        if not usual.any():
            return []
        found = max((jump(onset, usual) for onset in onsets), key=lambda each: each.ratio)
        if found.ratio < LIKELIHOOD_LIMIT / 2:
            return []
        onset = found.faults[-1].onset
        alone = np.diag(usual)
        sizes = [alone[index] * factor for index in np.flatnonzero(is_learned) for factor in _JUMP_VARIANCES]
        sizes += [each for each in (usual * is_learned, usual * ~is_learned, usual) if each.any()]
        ratios = np.array([jump(onset, each).ratio for each in sizes])
        # A state that jumps breaks a balance that the hidden states rest on, so it needs more evidence.
        ratios -= LIKELIHOOD_LIMIT / 2 * np.array([each[~is_learned].any() for each in sizes])
        weights = np.exp((ratios - ratios.max()) / 4)  # tempered, since the model is not exact
        return [jump(onset, weights @ sizes / weights.sum())]

    def _outliers(self, scores: Array, onset: int) -> Iterator[Fault]:
        """A rival of an upset: the furthest reading since its onset was simply wrong."""
        sizes = np.abs(scores[onset - self._start.steps :])
        step, row = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        if sizes[step, row] >= ALARM_SD:
            yield Fault("pulse", onset + step, onset + step + 1, len(self._spec.system.inputs) + row)

    def _false_steps(self, onset: int) -> Iterator[Fault]:
        """Another: an input's reading has jumped, and the process has not. That is for a person to settle."""
        spec, first, rows = self._spec, self._start.steps, self._struck_rows
        for signal in range(len(spec.system.inputs)):
            values = rows[:, 1 + signal]
            jumps = _jumps(values, spec.spike_sds[signal], spec.noises[signal])
            if len(jumps) and first + jumps[-1] >= onset - PAGE_STEPS / 2:
                before = float(np.median(values[: jumps[-1] + 1][-_NEIGHBOURS:]))
                yield Fault("pulse", first + int(jumps[-1]) + 1, first + len(rows), signal, [before, before])

    def _pulses(self) -> Iterator[Fault]:
        spec, first, rows = self._spec, self._start.steps, self._struck_rows
        for signal, (spike, noise) in enumerate(zip(spec.spike_sds, spec.noises, strict=True)):
            values = rows[:, 1 + signal]
            if away := _last_excursion(values, spike, noise):
                ends = values[: away.start][-_NEIGHBOURS:], values[away.stop :][:_NEIGHBOURS]
                sizes = [float(np.median(each)) for each in ends] if signal < len(spec.system.inputs) else []
                yield Fault("pulse", first + away.start, first + away.stop, signal, sizes)


def _jumps(values: Array, spike: float, noise: float) -> NDArray[np.intp]:
    """Where the next value is `spike` sd away."""
    sizes = np.abs(np.diff(values))
    if not spike or not (sizes > spike * noise).any():
        return np.empty(0, dtype=np.intp)
    # The median stands in for a noise that was declared too low.
    return np.flatnonzero(sizes > spike * max(noise, np.median(sizes)))


def _last_excursion(values: Array, spike: float, noise: float) -> slice | None:
    known = np.flatnonzero(np.isfinite(values))
    values = values[known]
    jumps = _jumps(values, spike, noise)
    changes = np.diff(values)
    if not len(jumps) or jumps[-1] == len(changes) - 1:  # one reading does not show that it is back
        return None
    for away in jumps[:-1]:
        back = jumps[-1]
        # It is back at its old value, or, if the process has moved meanwhile, back by as much as it left.
        left = min(abs(values[back + 1] - values[away]), abs(changes[away] + changes[back]))
        if left < _RETURN_SHARE * min(abs(changes[away]), abs(changes[back])):
            return slice(int(known[away]) + 1, int(known[back]) + 1)
    return None
