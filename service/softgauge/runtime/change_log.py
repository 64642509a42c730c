"""One line in the log and one event for each change of a sensor's quality or alerts."""

import logging

from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.runner import Runner
from softgauge_estimators.readings import Quality

_BURST_LINES = 10.0
_SECONDS_PER_LINE = 30.0


class ChangeLog:
    """A sensor that flickers is reported less often, with the number of changes that were passed over."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._seen: object = None
        self._changes = 0
        self._credit = _BURST_LINES
        self._credited_at = runner.clock.monotonic()

    def __call__(self, step: PublishedStep) -> None:
        result = step.result
        state = result.quality, result.reasons, result.alerts
        if state != self._seen:
            self._seen = state
            self._changes += 1
        if self._changes and self._may_speak():
            text = f"{result.quality}: {'; '.join(result.reasons)}" if result.reasons else str(result.quality)
            text += "".join(f"; alert: {alert}" for alert in result.alerts)
            text += f" (after {self._changes - 1} other changes)" if self._changes > 1 else ""
            calm = (result.quality is Quality.GOOD or result.rules == ("warming_up",)) and not result.alerts
            details = {"quality": result.quality, "rules": result.rules, "alerts": result.alerts}
            level = logging.INFO if calm else logging.WARNING
            self._runner.recorder.add_event("quality", text, details=details, level=level)
            self._changes = 0

    def _may_speak(self) -> bool:
        now = self._runner.clock.monotonic()
        self._credit = min(_BURST_LINES, self._credit + (now - self._credited_at) / _SECONDS_PER_LINE)
        self._credited_at = now
        if self._credit < 1:
            return False
        self._credit -= 1
        return True
