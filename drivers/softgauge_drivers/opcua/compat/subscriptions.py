"""Subscriptions that are bounded, cheap, and never hide a change of status behind a deadband."""

import asyncio
import struct
from functools import lru_cache
from math import isfinite
from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService
from asyncua.ua.ua_binary import struct_to_binary
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # decoded filters are not `ua.DataChangeFilter`

_SHORTEST_INTERVAL_MS = 50.0
_MOST_ITEMS = 100_000
_Trigger, _Deadband = ua.DataChangeTrigger, ua.DeadbandType
_DOUBLE_NOTIFICATION = struct.Struct("<IBBdIqq")  # handle, fields present, type, value, status, two times
_ticks = lru_cache(maxsize=16)(ua.datetime_to_win_epoch)


class Subscriptions(SubscriptionService):  # type: ignore[misc]
    async def create_subscription(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        asked = params.RequestedPublishingInterval
        params.RequestedPublishingInterval = max(asked if isfinite(asked) else 0, _SHORTEST_INTERVAL_MS)
        result = await super().create_subscription(params, *args, **kwargs)
        subscription = self.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = items = _MonitoredItems(subscription, self.aspace)
        subscription._pop_triggered_datachanges = items.drain
        return result

    async def flush(self) -> None:
        """Send what is queued without waiting for the publishing interval."""
        for subscription in list(self.subscriptions.values()):
            await subscription.publish_results()


class _MonitoredItems(MonitoredItemService):  # type: ignore[misc]
    """asyncua's own deadband drops changes of status and slow drifts, and fails on an absent value."""

    def _revise_queue_size(self, requested: int) -> int:
        return int(min(max(requested, 1), self.isub.max_queue_size))

    async def _create_data_change_monitored_item(self, params: Any) -> Any:
        if self._monitored_item_counter % 50 == 0:
            await asyncio.sleep(0)  # one request may hold thousands
        if len(self.aspace._handle_to_attribute_map) >= _MOST_ITEMS:
            return ua.MonitoredItemCreateResult(StatusCode=ua.StatusCode("BadTooManyMonitoredItems"))
        wish = params.RequestedParameters.Filter
        if wish and (not isinstance(wish, DataChangeFilter) or wish.DeadbandType == _Deadband.Percent):
            return ua.MonitoredItemCreateResult(StatusCode=ua.StatusCode("BadMonitoredItemFilterUnsupported"))
        return await super()._create_data_change_monitored_item(params)

    async def trigger_datachange(self, handle: int, nodeid: ua.NodeId, attr: int) -> None:
        """An item that is created, or enabled again, always reports its value."""
        self._monitored_items[self._monitored_datachange[handle]].mvalue.current_dvalue = None
        await super().trigger_datachange(handle, nodeid, attr)

    async def datachange_callback(self, handle: int, value: ua.DataValue) -> None:
        item = self._monitored_items[self._monitored_datachange[handle]]
        if item.mode != ua.MonitoringMode.Disabled and _is_news(
            item.mvalue.current_dvalue, value, item.filter
        ):
            item.mvalue.current_dvalue = value
            queues, size = self.isub._triggered_datachanges, self._revise_queue_size(item.queue_size)
            queues[handle] = (*queues.get(handle, ()), _encoded(item.client_handle, value))[-size:]

    def drain(self, result: ua.PublishResult) -> None:
        if queued := [each for queue in self.isub._triggered_datachanges.values() for each in queue]:
            self.isub._triggered_datachanges = {}
            body = b"".join([struct.pack("<i", len(queued)), *queued, struct.pack("<i", 0)])  # no diagnostics
            kind = ua.NodeId(ua.ObjectIds.DataChangeNotification_Encoding_DefaultBinary)
            result.NotificationMessage.NotificationData.append(ua.ExtensionObject(kind, body))


def _encoded(handle: int, data: ua.DataValue) -> bytes:
    """Encoded when queued: all at once at publishing time, thousands of values would hold up the loop."""
    value, time = data.Value.Value, data.SourceTimestamp
    if data.Value.VariantType is ua.VariantType.Double and isinstance(value, float) and time:
        ticks = _ticks(time)
        return _DOUBLE_NOTIFICATION.pack(handle, 0b1111, 11, value, data.StatusCode.value, ticks, ticks)
    return bytes(struct_to_binary(ua.MonitoredItemNotification(handle, data)))


def _is_news(reported: ua.DataValue | None, new: ua.DataValue, wish: Any) -> bool:
    if reported is None or reported.StatusCode != new.StatusCode:
        return True
    before, now = reported.Value.Value, new.Value.Value
    if isinstance(wish, DataChangeFilter):
        if wish.Trigger == _Trigger.Status:
            return False
        if wish.DeadbandType == _Deadband.Absolute and isinstance(now, int | float):
            return bool(abs(now - before) > wish.DeadbandValue)
        if wish.Trigger == _Trigger.StatusValueTimestamp and reported.SourceTimestamp != new.SourceTimestamp:
            return True
    return bool(before != now)
