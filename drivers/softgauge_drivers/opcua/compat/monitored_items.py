"""One attribute that a client subscribes to: which changes are reported, and their queue."""

import struct
from collections.abc import Callable
from functools import lru_cache

from asyncua import ua
from asyncua.server.address_space import AddressSpace
from asyncua.ua.ua_binary import struct_to_binary
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # decoded filters are not `ua.DataChangeFilter`

from softgauge_drivers.opcua.compat.address_space import LiveValue
from softgauge_drivers.opcua.compat.attributes import read_attribute, with_timestamps, within_range
from softgauge_drivers.opcua.compat.requests import refusal

_LONGEST_QUEUE = 20
_OVERFLOW_BITS = 0x0480
_UNMONITORABLE = (
    "BadNodeIdUnknown",
    "BadAttributeIdInvalid",
    "BadIndexRangeInvalid",
    "BadDataEncodingInvalid",
    "BadDataEncodingUnsupported",
)
_Mode, _Trigger, _Deadband = ua.MonitoringMode, ua.DataChangeTrigger, ua.DeadbandType
_DOUBLE_NOTIFICATION = struct.Struct("<IBBdIqq")  # handle, fields present, type, value, status, two times
_DOUBLE = ua.VariantType.Double
_SOURCE_TIME = ua.TimestampsToReturn.Source
_BOTH_TIMES = ua.TimestampsToReturn.Both
_ticks = lru_cache(maxsize=16)(ua.datetime_to_win_epoch)


class MonitoredItem:
    """Building or changing it raises `UaStatusCodeError` for what cannot be granted."""

    def __init__(
        self,
        space: AddressSpace,
        asked: ua.MonitoredItemCreateRequest,
        timestamps: ua.TimestampsToReturn,
        on_news: Callable[["MonitoredItem"], None],
    ) -> None:
        """`on_news` is told when the item has something to report."""
        self._space = space
        self._target = target = asked.ItemToMonitor
        self._on_news = on_news
        self._mode = _Mode.Disabled
        self._queue: list[ua.DataValue] = []
        self._last: ua.DataValue | None = None
        status = read_attribute(space, target).StatusCode
        if status and status.name in _UNMONITORABLE:
            raise refusal(status.name)
        self.modify(asked.RequestedParameters, timestamps)
        self._attribute = space[target.NodeId].attributes[target.AttributeId]
        self.set_mode(asked.MonitoringMode)

    def modify(self, asked: ua.MonitoringParameters, timestamps: ua.TimestampsToReturn) -> None:
        self._filter = self._checked(asked.Filter)
        self._handle = asked.ClientHandle
        self._timestamps = timestamps
        self._discards_oldest = asked.DiscardOldest
        self.queue_size = min(max(asked.QueueSize, 1), _LONGEST_QUEUE)
        self._trim()

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        was_disabled = self._mode == _Mode.Disabled
        self._mode = mode
        watchers = self._attribute.watchers if isinstance(self._attribute, LiveValue) else {}
        if mode == _Mode.Disabled:
            watchers.pop(self._sample, None)
            self._queue.clear()
        elif was_disabled:
            watchers[self._sample] = None
            self.repeat_value()
        elif self._queue and mode == _Mode.Reporting:
            self._on_news(self)

    def repeat_value(self) -> None:
        """Report the present value although it has not changed, unless one is waiting."""
        if self._mode != _Mode.Disabled and not self._queue:
            self._last = None
            self._sample(self._space.read_attribute_value(self._target.NodeId, self._target.AttributeId))

    @property
    def has_news(self) -> bool:
        return bool(self._queue) and self._mode == _Mode.Reporting

    def take(self, most: int) -> list[bytes]:
        """The oldest notifications, encoded."""
        if not self.has_news:
            return []
        taken = self._queue[:most]
        del self._queue[:most]
        return [_encoded(self._handle, data, self._timestamps) for data in taken]

    def _sample(self, data: ua.DataValue) -> None:
        data = within_range(data, self._target.IndexRange)
        if _is_news(self._last, data, self._filter):
            self._last = data
            self._queue.append(data)
            self._trim()
            if self._mode == _Mode.Reporting:
                self._on_news(self)

    def _trim(self) -> None:
        """The newest value always stays. The one at the gap is marked, unless it is the only one."""
        queue = self._queue
        if len(queue) > self.queue_size:
            gap = 0 if self._discards_oldest else self.queue_size - 1
            del queue[gap : gap + len(queue) - self.queue_size]
            if self.queue_size > 1:
                data = queue[gap]
                status = ua.StatusCode(data.StatusCode.value | _OVERFLOW_BITS)
                queue[gap] = ua.DataValue(data.Value, status, data.SourceTimestamp, data.ServerTimestamp)

    def _checked(self, asked: object) -> DataChangeFilter | None:
        if self._target.AttributeId == ua.AttributeIds.EventNotifier:  # we send no events
            raise refusal("BadMonitoredItemFilterUnsupported")
        if not asked:
            return None
        if self._target.AttributeId != ua.AttributeIds.Value:
            raise refusal("BadFilterNotAllowed")
        if not isinstance(asked, DataChangeFilter) or asked.DeadbandType == _Deadband.Percent:
            raise refusal("BadMonitoredItemFilterUnsupported")
        if asked.DeadbandType != _Deadband.None_:
            if asked.DeadbandType != _Deadband.Absolute or not asked.DeadbandValue >= 0:
                raise refusal("BadDeadbandFilterInvalid")
            data_type = self._space.read_attribute_value(self._target.NodeId, ua.AttributeIds.DataType)
            if not ua.ObjectIds.SByte <= data_type.Value.Value.Identifier <= ua.ObjectIds.Double:
                raise refusal("BadFilterNotAllowed")
        return asked


def _encoded(handle: int, data: ua.DataValue, timestamps: ua.TimestampsToReturn) -> bytes:
    """asyncua's general encoder would hold up the loop over thousands of values."""
    value = data.Value.Value
    time = data.SourceTimestamp
    if time and data.Value.VariantType is _DOUBLE and isinstance(value, float):
        status = data.StatusCode.value
        ticks = _ticks(time)
        if timestamps == _SOURCE_TIME:
            return _DOUBLE_NOTIFICATION.pack(handle, 0b111, 11, value, status, ticks, 0)[:-8]
        if timestamps == _BOTH_TIMES and time == data.ServerTimestamp:
            return _DOUBLE_NOTIFICATION.pack(handle, 0b1111, 11, value, status, ticks, ticks)
    return bytes(struct_to_binary(ua.MonitoredItemNotification(handle, with_timestamps(data, timestamps))))


def _is_news(reported: ua.DataValue | None, new: ua.DataValue, asked: DataChangeFilter | None) -> bool:
    """A deadband counts from the value last reported, and never hides a change of status."""
    if reported is None or reported.StatusCode.value != new.StatusCode.value:
        return True
    before, now = reported.Value.Value, new.Value.Value
    if asked:
        if asked.Trigger == _Trigger.Status:
            return False
        if asked.DeadbandType == _Deadband.Absolute and isinstance(now, int | float):
            return bool(abs(now - before) > asked.DeadbandValue)
        if asked.Trigger == _Trigger.StatusValueTimestamp and reported.SourceTimestamp != new.SourceTimestamp:
            return True
    return bool(before != now)
