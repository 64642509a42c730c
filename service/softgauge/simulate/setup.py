"""From the command line's words to a trial."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from softgauge_estimators.control.changes import Change
from softgauge_estimators.control.connection import Connection
from softgauge_estimators.control.trial import Trial
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.plants import load_plant
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.settings import Settings
from softgauge_estimators.units import seconds


class ControllerFile(Settings):
    controllers: dict[str, dict[str, Any]]


class Setup:
    """The simulated process, its scenario, and the model that controllers and the estimator have of it."""

    def __init__(
        self, target: str, sensor: str | None, scenario: str | None, duration: str | None, noise: bool | None
    ) -> None:
        self.files: list[Path] = []
        """Those that were read, and must not be written over."""
        plant = load_plant(target)
        self.scenario = plant.scenario(scenario)
        self.model = plant.build(**self.scenario.options)
        self.truth = plant.truth(**self.scenario.options) if plant.truth else self.model
        self._tables: Mapping[str, Any] = {}
        if duration is not None:
            self.scenario = replace(self.scenario, duration=_duration(duration))
        if noise is not None:
            self.scenario = replace(self.scenario, noisy=noise)

    def connections(self, references: Sequence[str], feedback: str | None) -> dict[str, Connection]:
        if feedback not in (None, "measured", "estimated"):
            raise InputError(f"--feedback: {unknown('source', feedback or '', ['measured', 'estimated'])}")
        found: dict[str, Connection] = {}
        for reference in references:
            for name, (table, place) in self._named(reference).items():
                if name in found:
                    raise InputError(f"--controller: there are two named {name!r}")
                table = {**table, "feedback": feedback} if feedback else table
                found[name] = Connection(table, self.model, self.truth.period, place)
        return found

    def changes(self, texts: Sequence[str], connections: Mapping[str, Connection]) -> list[Change]:
        units = {name: each.unit for name, each in {**self.truth.inputs, **self.truth.parameters}.items()}
        units |= {f"{name}.setpoint": each.controlled.unit for name, each in connections.items()}
        if (
            len(controlled := {each.controlled.name: each.controlled.unit for each in connections.values()})
            == 1
        ):
            (units["setpoint"],) = controlled.values()
        changes = []
        for text in texts:
            try:
                changes.append(Change.parse(text, units))
                if changes[-1].time > self.scenario.duration:
                    raise InputError(
                        f"the run ends before that, at {self.scenario.duration:g} s; see --duration"
                    )
            except InputError as error:
                raise InputError(f"--change {text}: {error}") from None
        return changes

    def trial(
        self,
        connections: Mapping[str, Connection],
        changes: Sequence[Change],
        estimator: str | None,
        seed: int,
    ) -> Trial:
        sensor = None if estimator == "true" else lambda: self._sensor(estimator)
        return Trial(self.truth, self.scenario, connections, changes, sensor, seed)

    def _sensor(self, estimator: str | None) -> Sensor:
        # Without noise a healthy signal can stand still.
        rules = {} if self.scenario.noisy else {"frozen_after": 0}
        return Sensor(
            self.model,
            estimator,
            signals=dict.fromkeys([*self.model.inputs, *self.model.measurements], rules),
        )

    def _named(self, reference: str) -> dict[str, tuple[Any, str]]:
        """The tables that one `--controller` stands for, each with its place."""
        file, suffix, name = reference.rpartition(".toml")
        tables, place = self._tables, "controllers"
        if suffix:
            self.files.append(path := Path(file + suffix))
            tables, place, name = _read(path), f"{path}: controllers", name.removeprefix(":")
        if (name or not tables) and name not in tables:
            raise InputError(f"--controller {reference}: {unknown('controller', name, tables)}")
        return {each: (tables[each], f"{place}.{each}") for each in ([name] if name else tables)}


def _read(path: Path) -> dict[str, dict[str, Any]]:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return ControllerFile.parse(document, str(path)).controllers


def _duration(text: str) -> float:
    try:
        if not 0 < (duration := seconds(text)) < float("inf"):
            raise InputError("must be more than zero")
    except InputError as error:
        raise InputError(f"--duration: {error}") from None
    return duration
