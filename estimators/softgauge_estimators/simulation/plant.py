"""A process model together with the scenarios that it can be simulated in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown
from softgauge_estimators.simulation.scenario import Scenario, Upset
from softgauge_estimators.simulation.simulator import Simulator


@dataclass(frozen=True)
class Plant:
    """A process that the commands can simulate by name."""

    description: str
    build: Callable[..., Model]
    """The estimator's model; keyword arguments are the configuration's `options`."""
    scenarios: Mapping[str, Scenario]
    demo_scenario: str
    demo_speed: float
    upsets: tuple[Upset, ...] = ()
    truth: Callable[..., Model] | None = None
    """The simulated process, where it has more in it than the estimator's model."""

    def scenario(self, name: str | None = None) -> Scenario:
        """By name; without one, the first."""
        name = name or next(iter(self.scenarios))
        if name not in self.scenarios:
            raise InputError(unknown("scenario", name, self.scenarios))
        return self.scenarios[name]

    def simulator(
        self, scenario: str | Scenario | None = None, seed: int = 0, *, endless: bool = False
    ) -> Simulator:
        chosen = scenario if isinstance(scenario, Scenario) else self.scenario(scenario)
        return Simulator((self.truth or self.build)(**chosen.options), chosen, seed, endless=endless)
