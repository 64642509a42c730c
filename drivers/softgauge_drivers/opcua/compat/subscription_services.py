"""The subscription and monitored item services. Each acts only on what the asking session owns."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from softgauge_drivers.opcua.compat.attributes import checked_timestamps
from softgauge_drivers.opcua.compat.monitored_items import MonitoredItem
from softgauge_drivers.opcua.compat.requests import operations, refusal
from softgauge_drivers.opcua.compat.subscriptions import Publisher, Subscription

T = TypeVar("T")

_MOST_SUBSCRIPTIONS = 1000
_MOST_ITEMS = 100_000
_ITEMS_PER_TURN = 50


class SubscriptionServices:
    """Each method takes a request's parameters and the session's publisher, and returns the response."""

    def __init__(self, space: AddressSpace) -> None:
        self._space = space
        self.all: dict[int, Subscription] = {}

    def create(self, asked: ua.CreateSubscriptionParameters, publisher: Publisher) -> Any:
        if len(self.all) >= _MOST_SUBSCRIPTIONS:
            raise refusal("BadTooManySubscriptions")
        made = Subscription(asked, publisher, self.all)
        return ua.CreateSubscriptionResponse(Parameters=ua.CreateSubscriptionResult(made.id, *_revised(made)))

    def modify(self, asked: ua.ModifySubscriptionParameters, publisher: Publisher) -> Any:
        subscription = publisher.find(asked.SubscriptionId)
        subscription.modify(asked)
        return ua.ModifySubscriptionResponse(Parameters=ua.ModifySubscriptionResult(*_revised(subscription)))

    def set_publishing_mode(self, asked: ua.SetPublishingModeParameters, publisher: Publisher) -> Any:
        def apply(subscription_id: int) -> None:
            publisher.find(subscription_id).is_enabled = asked.PublishingEnabled

        results = _statuses(apply, asked.SubscriptionIds)
        return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))

    def delete(self, asked: ua.DeleteSubscriptionsParameters, publisher: Publisher) -> Any:
        results = _statuses(lambda each: publisher.find(each).delete(), asked.SubscriptionIds)
        return ua.DeleteSubscriptionsResponse(Results=results)

    def republish(self, asked: ua.RepublishParameters, publisher: Publisher) -> Any:
        message = publisher.find(asked.SubscriptionId).unacknowledged.get(asked.RetransmitSequenceNumber)
        if message is None:
            raise refusal("BadMessageNotAvailable")
        return ua.RepublishResponse(NotificationMessage=message)

    def transfer(self, asked: ua.TransferSubscriptionsParameters, publisher: Publisher) -> Any:
        """Logins are anonymous, so only a certificate can show that two sessions are of one client."""
        results = []
        for subscription in map(self.all.get, operations(asked.SubscriptionIds)):
            if subscription is None:
                results.append(ua.TransferResult(ua.StatusCode("BadSubscriptionIdInvalid")))
            elif subscription.publisher is publisher or (
                publisher.security.certificate and publisher.security == subscription.publisher.security
            ):
                subscription.transfer(publisher, repeat_values=asked.SendInitialValues)
                results.append(ua.TransferResult(ua.StatusCode(), list(subscription.unacknowledged)))
            else:
                results.append(ua.TransferResult(ua.StatusCode("BadUserAccessDenied")))
        return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))

    async def create_items(self, asked: ua.CreateMonitoredItemsParameters, publisher: Publisher) -> Any:
        publisher.find(asked.SubscriptionId)
        timestamps = checked_timestamps(asked.TimestampsToReturn)
        results = []
        wanted = operations(asked.ItemsToCreate)
        for start in range(0, len(wanted), _ITEMS_PER_TURN):
            await asyncio.sleep(0)  # one request may hold thousands
            subscription = publisher.find(asked.SubscriptionId)  # it may have ended meanwhile
            is_full = sum(len(each.items) for each in self.all.values()) >= _MOST_ITEMS
            for each in wanted[start : start + _ITEMS_PER_TURN]:
                try:
                    if is_full:
                        raise refusal("BadTooManyMonitoredItems")
                    item = MonitoredItem(self._space, each, timestamps, subscription.note_news)
                except ua.UaStatusCodeError as error:
                    results.append(ua.MonitoredItemCreateResult(ua.StatusCode(error.code)))
                    continue
                subscription.last_item_id += 1
                subscription.items[subscription.last_item_id] = item
                results.append(
                    ua.MonitoredItemCreateResult(
                        MonitoredItemId=subscription.last_item_id, RevisedQueueSize=item.queue_size
                    )
                )
        return ua.CreateMonitoredItemsResponse(Results=results)

    def modify_items(self, asked: ua.ModifyMonitoredItemsParameters, publisher: Publisher) -> Any:
        subscription = publisher.find(asked.SubscriptionId)
        timestamps = checked_timestamps(asked.TimestampsToReturn)
        results = []
        for each in operations(asked.ItemsToModify):
            try:
                item = _item(subscription, each.MonitoredItemId)
                item.modify(each.RequestedParameters, timestamps)
                results.append(ua.MonitoredItemModifyResult(RevisedQueueSize=item.queue_size))
            except ua.UaStatusCodeError as error:
                results.append(ua.MonitoredItemModifyResult(ua.StatusCode(error.code)))
        return ua.ModifyMonitoredItemsResponse(Results=results)

    def set_monitoring_mode(self, asked: ua.SetMonitoringModeParameters, publisher: Publisher) -> Any:
        subscription = publisher.find(asked.SubscriptionId)
        results = _statuses(
            lambda each: _item(subscription, each).set_mode(asked.MonitoringMode), asked.MonitoredItemIds
        )
        return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))

    def delete_items(self, asked: ua.DeleteMonitoredItemsParameters, publisher: Publisher) -> Any:
        subscription = publisher.find(asked.SubscriptionId)

        def remove(item_id: int) -> None:
            _item(subscription, item_id)
            subscription.remove_item(item_id)

        return ua.DeleteMonitoredItemsResponse(Results=_statuses(remove, asked.MonitoredItemIds))


def _revised(subscription: Subscription) -> tuple[float, int, int]:
    return subscription.interval_ms, subscription.lifetime_count, subscription.keep_alive_count


def _item(subscription: Subscription, item_id: int) -> MonitoredItem:
    if item_id not in subscription.items:
        raise refusal("BadMonitoredItemIdInvalid")
    return subscription.items[item_id]


def _statuses(operation: Callable[[T], None], targets: Sequence[T] | None) -> list[ua.StatusCode]:
    """An operation that is refused does not stop the others."""
    results = []
    for target in operations(targets):
        try:
            operation(target)
            results.append(ua.StatusCode())
        except ua.UaStatusCodeError as error:
            results.append(ua.StatusCode(error.code))
    return results
