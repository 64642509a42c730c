"""From a tracker's numbers and the findings of a step to the published result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from softgauge_estimators.advisor import Advice, Advisor, Situation
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Output, Parameter, Rate, State
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers.base import Observer
from softgauge_estimators.readings import Quality, Reading, worst
from softgauge_estimators.sensor.quality import RULES, Finding
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.sensor.tracker import Report, Track
from softgauge_estimators.variables import Variable

_GOOD, _BAD = Quality.GOOD, Quality.BAD
_ORDER = {rule: position for position, rule in enumerate(RULES)}
_KINDS: dict[type, Any] = {State: "state", Parameter: "parameter", Rate: "rate", Output: "output"}


class Publication:
    def __init__(
        self, observer: Observer[Any], advisors: Sequence[Advisor], max_sd: Mapping[str, float]
    ) -> None:
        self._system = system = observer.system
        self.advisors = advisors
        shown = {
            index: each
            for index, each in enumerate(system.published)
            if each.name not in observer.unknown and not each.internal
        }
        self._shown = list(shown) if len(shown) < len(system.published) else None
        estimated = [Variable(e.name, e.unit, _KINDS[type(e)], e.description, e.span) for e in shown.values()]
        self.variables = (*estimated, *(variable for advisor in advisors for variable in advisor.variables))
        self._names = [each.name for each in self.variables]
        self._estimated = len(estimated)
        if twice := {name for name in self._names if self._names.count(name) > 1}:
            raise InputError(f"{', '.join(sorted(twice))} would be published twice")
        positions = {each.name: index for index, each in shown.items()}
        for name in max_sd:
            if name not in positions:
                raise InputError(f"quality.max_sd: {unknown('variable', name, positions)}")
            if not observer.has_covariance:
                raise InputError(f"quality.max_sd: the {observer.kind} estimator gives no sd")
        self._max_sd = [(name, positions[name], limit) for name, limit in max_sd.items()]
        self._stops = [index for index, each in enumerate(system.conditions) if each.rule == "shut_down"]
        self.can_shut_down = bool(self._stops)
        self._stopped = system.kernel(system.close(system.conditions_open)[self._stops])

    def shut_down(self, track: Track | None, inputs: Array, parameters: Array) -> list[Finding]:
        x = self._system.nominal_state if track is None else track.memory[: self._system.size]
        raised = zip(self._stops, self._stopped(x, inputs, parameters), strict=True)
        return [
            Finding("shut_down", self._system.conditions[index].message) for index, true in raised if true
        ]

    def result(
        self,
        now: float,
        dt: float,
        report: Report | None,
        findings: list[Finding],
        signals: Mapping[str, Reading],
        innovations: Mapping[str, float],
        parameters: Array,
        advice: list[Any],
    ) -> Result:
        """`advice` holds the advisors' memories and is brought up to date."""
        alerts = self._judge(report, findings) if report and (self._max_sd or any(report.conditions)) else []
        quality, reasons, rules = _GOOD, (), ()  # type: Quality, tuple[str, ...], tuple[str, ...]
        if findings:
            findings.sort(key=lambda finding: _ORDER[finding.rule])
            quality = findings[0].quality
            reasons, rules = tuple(each.reason for each in findings), tuple(each.rule for each in findings)
        if report is None or quality == _BAD:
            values, sds, alerts = [math.nan] * self._estimated, [math.nan] * self._estimated, []
        elif self._shown is None:
            values, sds = report.values, report.sds
        else:
            values, sds = [report.values[i] for i in self._shown], [report.sds[i] for i in self._shown]
        qualities = [quality] * len(values)
        for index, advisor in enumerate(self.advisors):
            estimates = dict(zip(self._names, values, strict=False))
            fixed = dict(zip(self._system.model.parameters, parameters.tolist(), strict=True))
            given = _advise(advisor, advice[index], Situation(now, dt, quality, estimates, signals, fixed))
            advice[index] = given.memory
            values, sds = [*values, *map(float, given.values)], sds + [math.nan] * len(given.values)
            qualities += [worst(quality, given.quality)] * len(given.values)
            alerts += given.alerts
        if self.advisors or not math.isfinite(sum(values)):
            for index, value in enumerate(values):
                if not math.isfinite(value) or qualities[index] == _BAD:
                    values[index], sds[index], qualities[index] = math.nan, math.nan, _BAD
        return Result(
            now,
            quality,
            reasons,
            rules,
            tuple(alerts),
            self.variables,
            values,
            sds,
            qualities,
            signals,
            innovations,
        )

    def _judge(self, report: Report, findings: list[Finding]) -> list[str]:
        """Add the findings that follow from the estimate itself, and return the model's alerts."""
        alerts = []
        if any(report.conditions):
            for condition, raised in zip(self._system.conditions, report.conditions, strict=True):
                if raised and condition.rule == "alert":
                    alerts.append(condition.message)
                elif raised and condition.rule == "outside_range":
                    findings.append(Finding(condition.rule, condition.message))
        findings += [
            Finding("uncertainty", name) for name, i, limit in self._max_sd if not report.sds[i] <= limit
        ]
        return alerts


def _advise(advisor: Advisor, memory: Any, situation: Situation) -> Advice:
    try:
        return advisor.step(memory, situation)
    except Exception as error:  # advice must not take the estimate down with it
        alert = f"{advisor.variables[0].name} failed and is restarting: {error}"
        return Advice(None, [math.nan] * len(advisor.variables), _BAD, (alert,))
