"""The table of the services that the server answers within a session. Any other is refused."""

from collections.abc import Awaitable, Callable
from inspect import isawaitable
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from softgauge_drivers.opcua.compat.attributes import checked_timestamps, read_attribute, with_timestamps
from softgauge_drivers.opcua.compat.browsing import Browser
from softgauge_drivers.opcua.compat.continuation import ContinuationPoints
from softgauge_drivers.opcua.compat.requests import ServiceRequest, operations, refusal
from softgauge_drivers.opcua.compat.sessions import ServerSession
from softgauge_drivers.opcua.compat.subscription_services import SubscriptionServices

HistoryReader = Callable[
    [ua.HistoryReadParameters, ContinuationPoints[Any]], Awaitable[list[ua.HistoryReadResult]]
]
Handler = Callable[[Any, ServerSession], Any]

_NEEDS_AN_ADMINISTRATOR = ("AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences")


class SessionServices:
    def __init__(self, space: AddressSpace, read_history: HistoryReader) -> None:
        self._space = space
        self._read_history = read_history
        self._browser = Browser(space)
        self.subscriptions = subscriptions = SubscriptionServices(space)
        self._handlers: dict[str, Handler] = {
            "Read": self._read,
            "Write": self._write,
            "HistoryRead": self._history_read,
            "Browse": self._browse,
            "BrowseNext": self._browse_next,
            "TranslateBrowsePathsToNodeIds": self._translate,
            "RegisterNodes": _register_nodes,
            "UnregisterNodes": _unregister_nodes,
            "CreateSubscription": _with_publisher(subscriptions.create),
            "ModifySubscription": _with_publisher(subscriptions.modify),
            "SetPublishingMode": _with_publisher(subscriptions.set_publishing_mode),
            "DeleteSubscriptions": _with_publisher(subscriptions.delete),
            "TransferSubscriptions": _with_publisher(subscriptions.transfer),
            "Republish": _with_publisher(subscriptions.republish),
            "CreateMonitoredItems": _with_publisher(subscriptions.create_items),
            "ModifyMonitoredItems": _with_publisher(subscriptions.modify_items),
            "SetMonitoringMode": _with_publisher(subscriptions.set_monitoring_mode),
            "DeleteMonitoredItems": _with_publisher(subscriptions.delete_items),
        }

    def check_supported(self, service: str) -> None:
        if service in _NEEDS_AN_ADMINISTRATOR:
            raise refusal("BadUserAccessDenied")
        if service not in self._handlers and service != "Publish":
            raise refusal("BadServiceUnsupported")

    async def answer(self, service: str, asked: Any, request: ServiceRequest, session: ServerSession) -> None:
        if service == "Publish":  # answered when there is something to send
            session.publisher.add_request(request, asked.SubscriptionAcknowledgements or ())
        else:
            response = self._handlers[service](asked, session)
            request.reply(await response if isawaitable(response) else response)

    def _read(self, asked: ua.ReadParameters, _: ServerSession) -> Any:
        if not asked.MaxAge >= 0:
            raise refusal("BadMaxAgeInvalid")
        timestamps = checked_timestamps(asked.TimestampsToReturn)
        values = (read_attribute(self._space, item) for item in operations(asked.NodesToRead))
        return ua.ReadResponse(Results=[with_timestamps(value, timestamps) for value in values])

    def _write(self, asked: ua.WriteParameters, _: ServerSession) -> Any:
        known = (each.NodeId in self._space for each in operations(asked.NodesToWrite))
        return ua.WriteResponse(
            Results=[ua.StatusCode("BadNotWritable" if each else "BadNodeIdUnknown") for each in known]
        )

    async def _history_read(self, asked: ua.HistoryReadParameters, session: ServerSession) -> Any:
        return ua.HistoryReadResponse(Results=await self._read_history(asked, session.history_points))

    def _browse(self, asked: ua.BrowseParameters, session: ServerSession) -> Any:
        return ua.BrowseResponse(Results=self._browser.browse(asked, session.browse_points))

    def _browse_next(self, asked: ua.BrowseNextParameters, session: ServerSession) -> Any:
        results = self._browser.browse_next(asked, session.browse_points)
        return ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(results))

    def _translate(self, asked: ua.TranslateBrowsePathsToNodeIdsParameters, _: ServerSession) -> Any:
        results = [self._browser.translate(path) for path in operations(asked.BrowsePaths)]
        return ua.TranslateBrowsePathsToNodeIdsResponse(Results=results)


def _with_publisher(handler: Callable[..., Any]) -> Handler:
    return lambda asked, session: handler(asked, session.publisher)


def _register_nodes(asked: ua.RegisterNodesParameters, _: ServerSession) -> Any:
    """Our node ids are as quick as any alias, and unlike one they keep their meaning after a restart."""
    return ua.RegisterNodesResponse(Parameters=ua.RegisterNodesResult(operations(asked.NodesToRegister)))


def _unregister_nodes(asked: ua.UnregisterNodesParameters, _: ServerSession) -> Any:
    operations(asked.NodesToUnregister)
    return ua.UnregisterNodesResponse()
