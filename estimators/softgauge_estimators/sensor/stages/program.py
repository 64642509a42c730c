"""The stages of one sensor, put together. Sensors with the same specification share one program."""

from enum import IntEnum
from functools import cached_property

import numpy as np

from softgauge_estimators.native.fold import Fold
from softgauge_estimators.observers.base import Tick
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.correct import correct
from softgauge_estimators.sensor.stages.diagnose import diagnose, screen
from softgauge_estimators.sensor.stages.estimate import estimate, prepare
from softgauge_estimators.sensor.stages.judge import judge, most_findings
from softgauge_estimators.sensor.stages.validate import align, validate
from softgauge_estimators.sensor.state import state_layout
from softgauge_estimators.settings import Settings


class StageIndex(IntEnum):
    VALIDATE = 0
    ALIGN = 1
    PREPARE = 2
    ESTIMATE = 3
    SCREEN = 4
    DIAGNOSE = 5
    CORRECT = 6
    JUDGE = 7


class Program:
    """The layout of the state, and the formulas that advance it."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        observer, system = spec.observer, spec.system
        inputs, parameters = system.nominal_inputs, system.nominal_parameters
        nothing = np.full(len(system.measurements), np.nan)
        memory = observer.start(
            system.start(inputs, parameters, nothing), Tick(0.0, inputs, inputs, nothing, parameters)
        )
        kernel = observer.step_kernel if observer.adjustments(memory) is None else None
        self.is_fused = kernel is not None
        self.layout = layout = state_layout(spec, len(memory), most_findings(spec))
        self.track_span = layout.between("started", "memory")
        self.lessons_span = layout.between("offsets_at", "lab_mismatch")
        judging, tests = judge(spec, layout)
        self.findings = [(each.rule, each.subject) for each in tests]
        """What each bit of the field `findings` stands for."""
        stages = [validate(spec, layout), align(spec, layout), prepare(spec, layout)]
        stages += [estimate(spec, layout, kernel), screen(spec, layout), diagnose(spec, layout)]
        self.fold = Fold(layout, [*stages, correct(spec, layout), judging])

    @cached_property
    def kalman(self) -> ExtendedKalmanFilter:
        observer = self.spec.observer
        if type(observer) is ExtendedKalmanFilter:
            return observer
        return ExtendedKalmanFilter(observer.system, Settings(), observer.period)

    @cached_property
    def for_trials(self) -> "Program":
        """An estimator with a covariance leaves the trials of hypotheses to the quickest such filter."""
        spec = self.spec
        if not spec.observer.has_covariance or self.kalman is spec.observer:
            return self
        return Program(Specification(self.kalman, spec.signals, spec.rules, ()))
