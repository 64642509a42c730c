"""The quality rules: every reason for which an estimate is not good, the gravest first."""

from typing import NamedTuple

from softgauge_estimators.readings import Quality

_BAD, _UNCERTAIN = Quality.BAD, Quality.UNCERTAIN

RULES: dict[str, tuple[Quality, str]] = {
    "no_data": (_BAD, "waiting for {}"),
    "input_lost": (_BAD, "input {} has been missing for too long"),
    "measurements_lost": (_BAD, "no measurement for too long: {}"),
    "shut_down": (_BAD, "{}"),
    "diverged": (_BAD, "the estimator failed and is restarting: {}"),
    "input_held": (_UNCERTAIN, "input {} is held at its last value"),
    "input_uncertain": (_UNCERTAIN, "input {} is uncertain"),
    "coasting": (_UNCERTAIN, "coasting on the model: {}"),
    "measurement_dropped": (_UNCERTAIN, "running without {}"),
    "false_readings": (_UNCERTAIN, "undoing false readings of {}"),
    "model_mismatch": (_UNCERTAIN, "the model does not match {}"),
    "lab_mismatch": (_UNCERTAIN, "the laboratory contradicts the estimate of {}"),
    "implausible": (_UNCERTAIN, "implausible: {}"),
    "outside_range": (_UNCERTAIN, "outside the model's range: {}"),
    "uncertainty": (_UNCERTAIN, "the uncertainty of {} is over its limit"),
    "estimator": (_UNCERTAIN, "{}"),
    "batch_unknown": (_UNCERTAIN, "{}"),
    "warming_up": (_UNCERTAIN, "warming up{}"),
}


class Finding(NamedTuple):
    """A rule that is broken, and what it is about."""

    rule: str
    subject: str = ""
    wording: str | None = None
    """In place of the rule's own."""

    @property
    def quality(self) -> Quality:
        return RULES[self.rule][0]

    @property
    def reason(self) -> str:
        return (self.wording or RULES[self.rule][1]).format(self.subject)
