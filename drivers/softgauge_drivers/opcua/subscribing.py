"""Getting values by subscription, for a server that keeps only subscribed nodes fresh.

A subscription is as silent for a dead signal as for a steady one, so a value is current only as of the last
message. The server must send one every interval, with no gap in their numbers, and its clock must keep moving
within the same subscription.
"""

from collections.abc import Callable, Sequence
from itertools import count
from math import ceil
from time import monotonic
from typing import Any

from asyncua import ua

from softgauge_drivers.opcua.session import Session, Stamped, absent, item, one_each
from softgauge_drivers.opcua.values import status_of
from softgauge_estimators.errors import OperationError

_SERVER_TIME = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
_LONGEST_INTERVAL_SECONDS = 1.0
_LIFETIME_SECONDS = 30.0
_RETRY_SECONDS = 5.0
STILL_CLOCK_SECONDS = 5.0


class SubscribingReader:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._session: Session | None = None
        self._wanted: Sequence[ua.NodeId] | None = None
        self._id: int | None = None
        self._handles = count(1)
        self._nodes: dict[int, ua.NodeId] = {}
        self._item_ids: dict[ua.NodeId, int] = {}
        self._values: dict[ua.NodeId, ua.DataValue] = {}

    @property
    def is_complete(self) -> bool:
        return all(node in self._values for node in self._wanted or ())

    async def forget(self) -> None:
        self._wanted = None

    async def read(
        self, session: Session, nodes: Sequence[ua.NodeId], interval: float, round_trip: float
    ) -> dict[ua.NodeId, Stamped]:
        """Waits for the server's next message. A node that is left out has had no value yet."""
        if session is not self._session or nodes is not self._wanted:
            await self._subscribe(session, nodes, min(interval, _LONGEST_INTERVAL_SECONDS))
        elif monotonic() >= self._retry_at:
            await self._retry(session)
        asked_at = self._clock()
        while await self._receive(session):
            pass
        still_for = monotonic() - self._clock_moved_at
        if _SERVER_TIME in self._item_ids and still_for > STILL_CLOCK_SECONDS + 2 * self._keep_alive_seconds:
            raise OperationError("the subscription has stopped following the server's values")
        return {node: Stamped(value, asked_at) for node, value in self._values.items()}

    async def _subscribe(self, session: Session, nodes: Sequence[ua.NodeId], interval: float) -> None:
        if session is self._session and self._id is not None:
            await _delete(session, self._id)
        self._session = session
        self._id = None
        self._nodes.clear()
        self._item_ids.clear()
        self._values.clear()
        asked = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * interval,
            RequestedLifetimeCount=ceil(_LIFETIME_SECONDS / interval),
            RequestedMaxKeepAliveCount=1,
            PublishingEnabled=True,
        )
        made = (await session.ask(ua.CreateSubscriptionRequest(Parameters=asked))).Parameters
        self._id = made.SubscriptionId
        self._interval: float = made.RevisedPublishingInterval / 1000
        self._keep_alive_seconds = self._interval * made.RevisedMaxKeepAliveCount
        self._next_number = 1
        self._acknowledgements: list[ua.SubscriptionAcknowledgement] = []
        await self._monitor(session, list(dict.fromkeys([*nodes, _SERVER_TIME])))
        self._clock_moved_at = monotonic()
        self._wanted = nodes

    async def _monitor(self, session: Session, nodes: Sequence[ua.NodeId]) -> None:
        for start in range(0, len(nodes), session.batch_size):
            batch = {next(self._handles): node for node in nodes[start : start + session.batch_size]}
            self._nodes |= batch
            items = [
                ua.MonitoredItemCreateRequest(
                    item(node),
                    ua.MonitoringMode.Reporting,
                    ua.MonitoringParameters(handle, 1000 * self._interval, QueueSize=1, DiscardOldest=True),
                )
                for handle, node in batch.items()
            ]
            asked = ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Source, items)
            results = (await session.ask(ua.CreateMonitoredItemsRequest(Parameters=asked))).Results
            for (handle, node), result in zip(batch.items(), one_each(results, len(batch)), strict=True):
                if result.StatusCode.is_good():
                    self._item_ids[node] = result.MonitoredItemId
                else:
                    del self._nodes[handle]
                    self._values[node] = absent(result.StatusCode.value)
        self._retry_at = monotonic() + _RETRY_SECONDS

    async def _retry(self, session: Session) -> None:
        """Ask again for the nodes that were refused or have gone, as in a download to the PLC."""
        gone = {
            node
            for node, value in self._values.items()
            if node not in self._item_ids or status_of(value).name == "BadNodeIdUnknown"
        }
        self._nodes = {handle: node for handle, node in self._nodes.items() if node not in gone}
        if ids := [self._item_ids.pop(node) for node in gone if node in self._item_ids]:
            asked = ua.DeleteMonitoredItemsParameters(self._id, ids)
            await session.ask(ua.DeleteMonitoredItemsRequest(Parameters=asked))
        await self._monitor(session, list(gone))

    async def _receive(self, session: Session) -> bool:
        """Take one message. True if another should be fetched at once."""
        request = ua.PublishRequest(Parameters=ua.PublishParameters(self._acknowledgements))
        self._acknowledgements = []
        result = (await session.ask(request, self._keep_alive_seconds + session.timeout)).Parameters
        if result.SubscriptionId != self._id:  # left over in a session that we have resumed
            await _delete(session, result.SubscriptionId)
            return True
        message = result.NotificationMessage
        if message.NotificationData:
            # A keep-alive bears the next number, but some servers put the last one there.
            if message.SequenceNumber != self._next_number:
                raise OperationError("a message of the subscription was lost")
            self._acknowledgements = [ua.SubscriptionAcknowledgement(self._id, self._next_number)]
            self._next_number = self._next_number % (2**32 - 1) + 1
        elif message.SequenceNumber > self._next_number:
            raise OperationError("a message of the subscription was lost")
        for notification in message.NotificationData or ():
            self._take(notification)
        return bool(result.MoreNotifications)

    def _take(self, notification: Any) -> None:
        if isinstance(notification, ua.StatusChangeNotification):
            raise OperationError(f"the server has ended the subscription: {notification.Status.name}")
        for change in getattr(notification, "MonitoredItems", None) or ():
            if node := self._nodes.get(change.ClientHandle):
                self._values[node] = change.Value
                if node == _SERVER_TIME:
                    self._clock_moved_at = monotonic()


async def _delete(session: Session, subscription: int) -> None:
    await session.ask(
        ua.DeleteSubscriptionsRequest(Parameters=ua.DeleteSubscriptionsParameters([subscription]))
    )
