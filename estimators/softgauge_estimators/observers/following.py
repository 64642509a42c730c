"""The `follow` setting: measured states that are set to their readings."""

from softgauge_estimators.model.system import System
from softgauge_estimators.observers.cross_check import CrossCheckSettings
from softgauge_estimators.observers.numerics.linearization import positions


class FollowSettings(CrossCheckSettings):
    follow: tuple[str, ...] = ()
    """Measured states that are set to their readings. They drive the other balances and correct nothing."""


def followed(system: System, settings: FollowSettings) -> dict[int, int]:
    """For each followed state, its measurement. One whose instrument is not wired obeys its balance."""
    read = {
        each.symbol.sx.name() for each in system.model.measurements.values() if each.symbol.sx.is_symbolic()
    }
    positions(
        "follow", "measured state", settings.follow, [name for name in system.model.states if name in read]
    )
    return {
        state: row for state, row in system.measured_states.items() if system.names[state] in settings.follow
    }
