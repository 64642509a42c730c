"""From the command line's words to a trial."""

from collections.abc import Mapping, Sequence

from softgauge.tools.arguments import one_sensor, target_files
from softgauge.tools.controllers import controller_files, controller_tables
from softgauge.tools.simulate.changes import changeable_units, parse_changes
from softgauge.tools.simulate.process import process
from softgauge_estimators.closed_loop import Trial
from softgauge_estimators.control.changes import Change
from softgauge_estimators.control.connection import Connection
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.settings import SignalRules


class Setup:
    """The simulated process, its scenario, and the model that controllers and the estimator have of it."""

    def __init__(
        self, target: str, sensor: str | None, scenario: str | None, duration: str | None, noise: bool | None
    ) -> None:
        config, self.sensor = one_sensor(target, sensor)
        self.scenario, self.truth, self.model = process(self.sensor, scenario, duration, noise)
        self.files = target_files(config, [self.sensor])
        """Those that were read, and must not be written over."""
        wired = self.sensor.rules if config.path else dict.fromkeys(self.sensor.units, SignalRules())
        self._signals = {
            name: wired[name] for name in (*self.model.inputs, *self.model.measurements) if name in wired
        }

    def connections(self, references: Sequence[str], feedback: str | None) -> dict[str, Connection]:
        if feedback not in (None, "measured", "estimated"):
            raise InputError(f"--feedback: {unknown('feedback', feedback or '', ['measured', 'estimated'])}")
        self.files += controller_files(references)
        tables = controller_tables(references, self.sensor.controllers, self.sensor.name)
        chosen = {"feedback": feedback} if feedback else {}
        return {
            name: Connection({**keys, **chosen}, self.model, self.truth.period, place)
            for name, (keys, place) in tables.items()
        }

    def changes(self, texts: Sequence[str], connections: Mapping[str, Connection]) -> list[Change]:
        units = changeable_units(self.truth)
        units |= {f"{name}.setpoint": each.controlled.unit for name, each in connections.items()}
        controlled = {each.controlled.name: each.controlled.unit for each in connections.values()}
        if len(controlled) == 1:
            (units["setpoint"],) = controlled.values()
        return parse_changes(texts, units, self.truth, self.scenario.duration)

    def trial(
        self,
        connections: Mapping[str, Connection],
        changes: Sequence[Change],
        estimator: str | None,
        seed: int,
    ) -> Trial:
        if estimator not in (None, "true", *ESTIMATORS):
            raise InputError(f"--estimator: {unknown('estimator', estimator or '', [*ESTIMATORS, 'true'])}")
        sensor = None if estimator == "true" else lambda: self._sensor(estimator)
        return Trial(self.truth, self.scenario, connections, changes, sensor, seed, self._signals)

    def _sensor(self, estimator: str | None) -> Sensor:
        signals = self._signals
        if not self.scenario.noisy:  # then a healthy signal can stand still
            signals = {name: rules.model_copy(update={"frozen_after": 0}) for name, rules in signals.items()}
        return self.sensor.build(estimator, model=self.model, signals=signals, advisors=[])
