"""A subscription, and the queue of publish requests from which a session's subscriptions are served."""

import asyncio
import secrets
import struct
from collections import deque
from collections.abc import Sequence
from math import ceil, isfinite
from time import monotonic
from typing import Any, NamedTuple

from asyncua import ua

from softgauge_drivers.opcua.compat.monitored_items import MonitoredItem
from softgauge_drivers.opcua.compat.requests import ChannelSecurity, ServiceRequest, refusal

_SHORTEST_INTERVAL_MS = 50.0
_LONGEST_KEEP_ALIVE_MS = 3_600_000.0
_SHORTEST_LIFETIME_MS = 10_000.0
_MOST_NOTIFICATIONS_PER_MESSAGE = 20_000
_MOST_UNACKNOWLEDGED_MESSAGES = 20
_SPARE_PUBLISH_REQUESTS = 10
_DATA_CHANGES = ua.NodeId(ua.ObjectIds.DataChangeNotification_Encoding_DefaultBinary)


class Subscription:
    """Sends the changes of its items once an interval, or a keep-alive. It ends when nobody asks for them."""

    def __init__(
        self,
        asked: ua.CreateSubscriptionParameters,
        publisher: "Publisher",
        registry: dict[int, "Subscription"],
    ) -> None:
        """`registry` holds all of the server's subscriptions by id."""
        self.id = 0
        while not self.id or self.id in registry:
            # Random, so that an id from before a restart names nothing. Some clients take it as signed.
            self.id = secrets.randbits(31)
        self._registry = registry
        self.publisher = publisher
        registry[self.id] = publisher.subscriptions[self.id] = self
        self.items: dict[int, MonitoredItem] = {}
        self.last_item_id = 0
        self.is_enabled = asked.PublishingEnabled
        self.unacknowledged: dict[int, ua.NotificationMessage] = {}
        self.due_since: float | None = None
        """Set while a message waits for a publish request."""
        self._with_news: dict[MonitoredItem, None] = {}
        self._sequence_number = 1
        self._timer: asyncio.TimerHandle | None = None
        self.modify(asked)
        self._silent_intervals = self.keep_alive_count  # the first interval ends with a message

    def modify(self, asked: Any) -> None:
        interval = asked.RequestedPublishingInterval
        interval = max(interval if isfinite(interval) else 0, _SHORTEST_INTERVAL_MS)
        self.interval_ms: float = min(interval, _LONGEST_KEEP_ALIVE_MS)
        longest_count = int(_LONGEST_KEEP_ALIVE_MS / self.interval_ms)
        self.keep_alive_count: int = min(asked.RequestedMaxKeepAliveCount or 3, longest_count)
        self.lifetime_count: int = max(
            min(asked.RequestedLifetimeCount, longest_count),
            3 * self.keep_alive_count,
            ceil(_SHORTEST_LIFETIME_MS / self.interval_ms),
        )
        self.priority: int = asked.Priority
        most = _MOST_NOTIFICATIONS_PER_MESSAGE
        self._most_notifications: int = min(asked.MaxNotificationsPerPublish or most, most)
        self.renew_lifetime()
        self._start_timer(asyncio.get_running_loop().time())

    def renew_lifetime(self) -> None:
        self._unserved_intervals = 0

    def note_news(self, item: MonitoredItem) -> None:
        self._with_news[item] = None

    def remove_item(self, item_id: int) -> None:
        item = self.items.pop(item_id)
        item.set_mode(ua.MonitoringMode.Disabled)
        self._with_news.pop(item, None)

    def flush(self) -> None:
        """Send what is queued without waiting for the end of the interval."""
        if self.is_enabled and self._with_news:
            self._become_due()

    def next_message(self) -> ua.PublishResult:
        """The queued changes. Without any it is a keep-alive, which bears the next sequence number."""
        message = ua.NotificationMessage(SequenceNumber=self._sequence_number)
        if changes := self._take_changes():
            body = b"".join(
                [struct.pack("<i", len(changes)), *changes, struct.pack("<i", 0)]
            )  # no diagnostics
            message.NotificationData = [ua.ExtensionObject(_DATA_CHANGES, body)]
            self.unacknowledged[self._sequence_number] = message
            if len(self.unacknowledged) > _MOST_UNACKNOWLEDGED_MESSAGES:
                del self.unacknowledged[next(iter(self.unacknowledged))]
            self._sequence_number = self._sequence_number % (2**32 - 1) + 1
        has_more = self.is_enabled and bool(self._with_news)
        self.due_since = monotonic() if has_more else None
        self._silent_intervals = 0
        self.renew_lifetime()
        return ua.PublishResult(self.id, list(self.unacknowledged), has_more, message)

    def transfer(self, publisher: "Publisher", *, repeat_values: bool) -> None:
        if publisher is not self.publisher:
            self._leave_publisher("GoodSubscriptionTransferred")
            self.publisher = publisher
            publisher.subscriptions[self.id] = self
        self.renew_lifetime()
        for item in self.items.values() if repeat_values else ():
            item.repeat_value()

    def delete(self, status: str | None = None) -> None:
        """With a `status`, the client is told."""
        if self._timer:
            self._timer.cancel()
        for item_id in list(self.items):
            self.remove_item(item_id)
        del self._registry[self.id]
        self._leave_publisher(status)

    def _leave_publisher(self, status: str | None) -> None:
        del self.publisher.subscriptions[self.id]
        if status:
            change = ua.StatusChangeNotification(Status=ua.StatusCode(status))
            message = ua.NotificationMessage(SequenceNumber=self._sequence_number, NotificationData=[change])
            self.publisher.status_changes.append(ua.PublishResult(self.id, NotificationMessage=message))
        self.publisher.serve()

    def _take_changes(self) -> list[bytes]:
        changes: list[bytes] = []
        for item in list(self._with_news) if self.is_enabled else ():
            if len(changes) == self._most_notifications:
                break
            changes += item.take(self._most_notifications - len(changes))
            if not item.has_news:
                del self._with_news[item]
        return changes

    def _start_timer(self, last_tick: float) -> None:
        if self._timer:
            self._timer.cancel()
        loop = asyncio.get_running_loop()
        due = max(last_tick + self.interval_ms / 1000, loop.time())
        self._timer = loop.call_at(due, self._end_interval, due)

    def _end_interval(self, now: float) -> None:
        self._start_timer(now)  # first, so that an error below cannot stop the subscription
        self._silent_intervals += 1
        self._unserved_intervals = 0 if self.publisher.has_request else self._unserved_intervals + 1
        if self._unserved_intervals > self.lifetime_count:
            self.delete("BadTimeout")
        elif self._silent_intervals >= self.keep_alive_count:
            self._become_due()
        else:
            self.flush()

    def _become_due(self) -> None:
        self.due_since = self.due_since or monotonic()
        self.publisher.serve()


class _WaitingRequest(NamedTuple):
    request: ServiceRequest
    acknowledgement_results: list[ua.StatusCode]
    received_at: float


class Publisher:
    """The subscriptions of one session, and its publish requests. No other session's are within its reach."""

    def __init__(self, security: ChannelSecurity) -> None:
        self.security = security
        self.subscriptions: dict[int, Subscription] = {}
        self.status_changes: deque[ua.PublishResult] = deque(maxlen=100)
        self._waiting: deque[_WaitingRequest] = deque()

    @property
    def has_request(self) -> bool:
        return bool(self._waiting)

    def find(self, subscription_id: int) -> Subscription:
        """Another session's subscription is refused just as one that does not exist."""
        if subscription_id not in self.subscriptions:
            raise refusal("BadSubscriptionIdInvalid")
        subscription = self.subscriptions[subscription_id]
        subscription.renew_lifetime()
        return subscription

    def add_request(
        self, request: ServiceRequest, acknowledgements: Sequence[ua.SubscriptionAcknowledgement]
    ) -> None:
        results = [ua.StatusCode(self._acknowledge(each)) for each in acknowledgements]
        if len(self._waiting) >= len(self.subscriptions) + _SPARE_PUBLISH_REQUESTS:
            self._waiting.popleft().request.refuse("BadTooManyPublishRequests")
        self._waiting.append(_WaitingRequest(request, results, monotonic()))
        for subscription in self.subscriptions.values():
            subscription.renew_lifetime()
        self.serve()

    def refuse_requests(self, status: str) -> None:
        while self._waiting:
            self._waiting.popleft().request.refuse(status)

    def serve(self) -> None:
        """Answer waiting requests while there is something to send, the highest priority first."""
        while self._waiting:
            due = [each for each in self.subscriptions.values() if each.due_since]
            if not (due or self.status_changes):
                break
            request, results, received_at = self._waiting.popleft()
            if 0 < request.header.TimeoutHint < 1000 * (monotonic() - received_at):
                request.refuse("BadTimeout")
                continue
            if self.status_changes:
                result = self.status_changes.popleft()
            else:
                result = min(due, key=lambda each: (-each.priority, each.due_since)).next_message()
            result.Results = results
            request.reply(ua.PublishResponse(Parameters=result))
        if not self.subscriptions:
            self.refuse_requests("BadNoSubscription")

    def _acknowledge(self, acknowledgement: ua.SubscriptionAcknowledgement) -> str:
        subscription = self.subscriptions.get(acknowledgement.SubscriptionId)
        if subscription is None:
            return "BadSubscriptionIdInvalid"
        message = subscription.unacknowledged.pop(acknowledgement.SequenceNumber, None)
        return "Good" if message else "BadSequenceNumberUnknown"
