"""What one sensor shows to clients right now. Values are put in OPC UA form only when somebody asks."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from math import inf, isfinite

from asyncua import ua

from softgauge_drivers.opcua.compat.address_space import LiveValue
from softgauge_drivers.opcua.compat.attributes import double_variant
from softgauge_drivers.stall import stall_limit
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

_Code, _Type = ua.StatusCodes, ua.VariantType
_GOOD, _NO_SD = ua.StatusCode(), ua.StatusCode(_Code.BadNoData)
PLAIN_STATUS = {
    Quality.GOOD: _GOOD,
    Quality.UNCERTAIN: ua.StatusCode(_Code.Uncertain),
    Quality.BAD: ua.StatusCode(_Code.Bad),
}
STATUS_BY_RULE = {
    "no_data": ua.StatusCode(_Code.BadWaitingForInitialData),
    "input_lost": ua.StatusCode(_Code.BadSensorFailure),
    "measurements_lost": ua.StatusCode(_Code.BadSensorFailure),
    "shut_down": ua.StatusCode(_Code.BadOutOfService),
    "diverged": ua.StatusCode(_Code.BadDeviceFailure),
    "stalled": ua.StatusCode(_Code.BadTimeout),
    "input_held": ua.StatusCode(_Code.UncertainSubstituteValue),
    "input_uncertain": ua.StatusCode(_Code.UncertainSubNormal),
    "coasting": ua.StatusCode(_Code.UncertainSubNormal),
    "measurement_dropped": ua.StatusCode(_Code.UncertainSubNormal),
    "false_readings": ua.StatusCode(_Code.UncertainSensorNotAccurate),
    "model_mismatch": ua.StatusCode(_Code.UncertainSensorNotAccurate),
    "lab_mismatch": ua.StatusCode(_Code.UncertainSensorNotAccurate),
    "implausible": ua.StatusCode(_Code.UncertainEngineeringUnitsExceeded),
    "uncertainty": ua.StatusCode(_Code.UncertainSensorNotAccurate),
    "outside_range": ua.StatusCode(_Code.UncertainEngineeringUnitsExceeded),
    "batch_unknown": ua.StatusCode(_Code.UncertainInitialValue),
    "warming_up": ua.StatusCode(_Code.UncertainInitialValue),
}


def number(value: float | None, status: ua.StatusCode, time: datetime | None) -> ua.DataValue:
    """A bad value is absent, and an absent value is bad."""
    if not status.value >> 31:
        if value is not None and isfinite(value):
            return ua.DataValue(double_variant(float(value)), status, time, time)
        status = _NO_SD
    return ua.DataValue(ua.Variant(None, _Type.Null), status, time, time)


class SensorState:
    """The latest result of a sensor, as the values of its nodes."""

    def __init__(self, name: str, variables: Sequence[Variable], period: float) -> None:
        self.name = name
        self.variables = variables
        self.visited: list[LiveValue] = []
        """The values that a client has touched, and so may have subscribed to."""
        self.deadline = inf
        """When, on the monotonic clock, the latest result stops counting as current."""
        self._stall_limit = stall_limit(period)
        self._steps = 0
        self.withdraw(_Code.BadWaitingForInitialData, "waiting for the first step")

    def show(self, result: Result, wall_time: float, now: float) -> None:
        self._result = result
        self._time = datetime.fromtimestamp(wall_time, UTC)
        self._steps += 1
        self.deadline = now + self._stall_limit
        self._statuses = PLAIN_STATUS
        # The first rule is the gravest. It can refine the status, but never change its severity.
        status = STATUS_BY_RULE.get(result.rules[0]) if result.rules else None
        if status and status.value >> 30 == PLAIN_STATUS[result.quality].value >> 30:
            self._statuses = PLAIN_STATUS | {result.quality: status}

    def withdraw(self, code: int, reason: str) -> None:
        self._result = Result.bad(0.0, self.variables, {}, "", reason)
        self._time = datetime.now(UTC)
        self._statuses = {Quality.BAD: ua.StatusCode(code)}
        self.deadline = inf

    def live_value(self, read: Callable[[], ua.DataValue]) -> LiveValue:
        self.visited.append(LiveValue(read))
        return self.visited[-1]

    def value(self, index: int) -> ua.DataValue:
        return number(self._result.values[index], self._statuses[self._result.qualities[index]], self._time)

    def sd(self, index: int) -> ua.DataValue:
        return number(self._result.sds[index], self._statuses[self._result.qualities[index]], self._time)

    def heartbeat(self) -> ua.DataValue:
        return self._fact(self._steps % 2**32, _Type.UInt32)

    def quality(self) -> ua.DataValue:
        return self._fact(self._result.quality.code, _Type.UInt32)

    def reasons(self) -> ua.DataValue:
        return self._fact("; ".join(self._result.reasons), _Type.String)

    def alerts(self) -> ua.DataValue:
        return self._fact("; ".join(self._result.alerts), _Type.String)

    def _fact(self, value: int | str, kind: ua.VariantType) -> ua.DataValue:
        """These describe the estimates, so they stay readable when the estimates are bad."""
        if isinstance(value, str):  # one text that cannot be encoded would fail a client's whole request
            value = value.encode(errors="replace").decode()
        return ua.DataValue(ua.Variant(value, kind), _GOOD, self._time, self._time)
