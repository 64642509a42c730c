"""Single requests, against OPC 10000-4 and -11: what is one client's is refused to others."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua import uaerrors
from asyncua.ua.ua_binary import struct_from_binary

from tests.drivers.opcua.plc import identity
from tests.service.servers.opcua.support import NOON, build, client_of, result, secure

C_A = ua.NodeId("r101.c_a", 2)
VALUE = ua.AttributeIds.Value
BOTH = ua.TimestampsToReturn.Both


class Visitor:
    """A client without background tasks: it sends only what a test tells it to."""

    def __init__(self, client):
        self.client = client

    async def __call__(self, service, **parameters):
        request = getattr(ua, f"{service}Request")()
        if service in ("BrowseNext", "HistoryRead"):
            request.Parameters.ReleaseContinuationPoints = False
        for name, value in parameters.items():
            setattr(getattr(request, "Parameters", request), name, value)
        data = await self.client.uaclient.protocol.send_request(request)
        response = struct_from_binary(getattr(ua, f"{service}Response"), data)
        return getattr(response, "Parameters", response)

    @property
    def token(self):
        return self.client.uaclient.protocol.authentication_token

    async def subscribe(self, *handles, **keys):
        made = await self("CreateSubscription", PublishingEnabled=True, RequestedMaxKeepAliveCount=2, **keys)
        for handle in handles:
            await self.monitor(made.SubscriptionId, ClientHandle=handle)
        return made.SubscriptionId

    async def monitor(self, subscription, target=None, mode=ua.MonitoringMode.Reporting, **keys):
        item = ua.MonitoredItemCreateRequest(
            target or ua.ReadValueId(C_A, VALUE), mode, ua.MonitoringParameters(**keys)
        )
        made = await self(
            "CreateMonitoredItems", SubscriptionId=subscription, TimestampsToReturn=BOTH, ItemsToCreate=[item]
        )
        return made.Results[0]

    async def changes(self):
        while not (data := (await self("Publish")).NotificationMessage.NotificationData):
            pass
        return [(each.ClientHandle, each.Value.Value.Value) for each in data[0].MonitoredItems]


@pytest.fixture
async def site(tmp_path):
    """Gives a running server, and a way to visit it. With a name, a visitor has that certificate."""

    @asynccontextmanager
    async def serving(*names):
        for name in names:
            identity(tmp_path / "clients", name)
        keys = {"security": "sign", "clients": "clients"} if names else {}
        async with build(tmp_path, **keys) as server:
            server.publish("r101", result(1.0), NOON)

            async def visit(name=None, session=True, **options):
                client = client_of(server.url)
                if name:
                    await secure(client, tmp_path / "clients", name, tmp_path / "state", **options)
                await client.connect_sessionless()
                if session:
                    await client.create_session()
                    await client.activate_session()
                return Visitor(client)

            yield server, visit

    return serving


def names(results):
    return [getattr(each, "StatusCode", each).name for each in results]


async def read(visitor, item=None, **keys):
    return (await visitor("Read", NodesToRead=[item or ua.ReadValueId(C_A, VALUE)], **keys)).Results[0]


async def claim(visitor, owner):
    visitor.client.uaclient.session.restore_authentication_token(owner.token)
    visitor.client._server_nonce = owner.client._server_nonce
    await visitor.client.activate_session()


async def test_failure_15_tokens_and_ids_are_new_after_a_restart(site):
    tokens, ids = set(), set()
    for _ in range(3):
        async with site() as (_, visit):
            visitor = await visit()
            tokens.add(visitor.token.Identifier)
            ids.add(await visitor.subscribe())
    assert len(ids) == 3 and [len(token) for token in tokens] == [32] * 3


async def test_a_request_needs_the_token_of_an_active_session_on_its_own_channel(site):
    async with site() as (_, visit):
        owner, other = await visit(), await visit(session=False)
        with pytest.raises(uaerrors.BadSessionIdInvalid):
            await read(other)
        await other.client.create_session()
        with pytest.raises(uaerrors.BadSessionNotActivated):
            await read(other)
        with pytest.raises(uaerrors.BadSecureChannelIdInvalid):
            await claim(await visit(session=False), other)
        other.client.uaclient.session.restore_authentication_token(owner.token)
        for attempt in read(other), other("CloseSession"):
            with pytest.raises(uaerrors.BadSecureChannelIdInvalid):
                await attempt
        await owner("CloseSession")
        with pytest.raises(uaerrors.BadSessionIdInvalid):
            await read(owner)


async def test_a_session_moves_to_a_new_channel_only_with_its_own_certificate_and_mode(site):
    async with site("scada", "mes") as (server, visit):
        owner = await visit("scada")
        await owner.subscribe(7)
        assert await owner.changes() == [(7, 1.0)]
        for name, mode in ("mes", "SignAndEncrypt"), ("scada", "Sign"):
            with pytest.raises(uaerrors.BadSecurityChecksFailed):
                await claim(await visit(name, session=False, mode=ua.MessageSecurityMode[mode]), owner)
        await claim(back := await visit("scada", session=False), owner)
        server.publish("r101", result(2.0), NOON + 1)
        assert await back.changes() == [(7, 2.0)]
        with pytest.raises(uaerrors.BadSecureChannelIdInvalid):
            await read(owner)


async def test_the_subscription_of_another_session_cannot_be_used(site):
    async with site() as (server, visit):
        owner, other = await visit(), await visit()
        theirs = await owner.subscribe(7)
        assert await owner.changes() == [(7, 1.0)]
        with pytest.raises(uaerrors.BadNoSubscription):
            await other("Publish")
        on_items = [f"{verb}MonitoredItems" for verb in ("Create", "Modify", "Delete")]
        for service in "Republish", "ModifySubscription", "SetMonitoringMode", *on_items:
            with pytest.raises(uaerrors.BadSubscriptionIdInvalid):
                await other(service, SubscriptionId=theirs)
        for service, status in [
            ("DeleteSubscriptions", "BadSubscriptionIdInvalid"),
            ("SetPublishingMode", "BadSubscriptionIdInvalid"),
            ("TransferSubscriptions", "BadUserAccessDenied"),
        ]:
            assert names((await other(service, SubscriptionIds=[theirs])).Results) == [status]
        await other.subscribe()
        published = await other(
            "Publish", SubscriptionAcknowledgements=[ua.SubscriptionAcknowledgement(theirs, 1)]
        )
        assert names(published.Results) == ["BadSubscriptionIdInvalid"]
        server.publish("r101", result(2.0), NOON + 1)
        assert await owner.changes() == [(7, 2.0)]


async def test_a_subscription_is_transferred_between_sessions_of_one_certificate(site):
    async with site("scada", "mes") as (_, visit):
        old, new, other = await visit("scada"), await visit("scada"), await visit("mes")
        ids = [await old.subscribe(7)]
        await old.changes()
        assert names((await other("TransferSubscriptions", SubscriptionIds=ids)).Results) == [
            "BadUserAccessDenied"
        ]
        [moved] = (await new("TransferSubscriptions", SubscriptionIds=ids, SendInitialValues=True)).Results
        assert moved.AvailableSequenceNumbers == [1] and await new.changes() == [(7, 1.0)]
        [notice] = (await old("Publish")).NotificationMessage.NotificationData
        assert notice.Status.name == "GoodSubscriptionTransferred"


async def test_failure_16_only_an_unacknowledged_message_is_republished(site):
    async with site() as (_, visit):
        visitor = await visit()
        own = await visitor.subscribe(7)
        await visitor.changes()
        for _ in range(2):
            again = await visitor("Republish", SubscriptionId=own, RetransmitSequenceNumber=1)
            assert again.NotificationMessage.NotificationData[0].MonitoredItems[0].ClientHandle == 7
        twice = [ua.SubscriptionAcknowledgement(own, 1)] * 2
        keep_alive = await visitor("Publish", SubscriptionAcknowledgements=twice)
        assert names(keep_alive.Results) == ["Good", "BadSequenceNumberUnknown"]
        assert keep_alive.NotificationMessage.SequenceNumber == 2
        for number in 1, 2:
            with pytest.raises(uaerrors.BadMessageNotAvailable):
                await visitor("Republish", SubscriptionId=own, RetransmitSequenceNumber=number)


async def test_a_subscription_that_nobody_serves_ends_and_says_so(site, monkeypatch):
    monkeypatch.setattr("softgauge_drivers.opcua.compat.subscriptions._SHORTEST_LIFETIME_MS", 0)
    async with site() as (server, visit):
        visitor = await visit()
        await visitor.subscribe()
        while server._core._subscriptions:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        assert (await visitor("Publish")).NotificationMessage.NotificationData[0].Status.name == "BadTimeout"


async def test_modes_handles_and_message_sizes_are_as_asked(site):
    async with site() as (_, visit):
        visitor = await visit()
        own = await visitor.subscribe(1, 2, 3, MaxNotificationsPerPublish=2)
        quiet = (await visitor.monitor(own, mode=ua.MonitoringMode.Sampling, ClientHandle=4)).MonitoredItemId
        assert [await visitor.changes(), await visitor.changes()] == [[(1, 1.0), (2, 1.0)], [(3, 1.0)]]
        renamed = [
            ua.MonitoredItemModifyRequest(each, ua.MonitoringParameters(ClientHandle=9))
            for each in (quiet, 99)
        ]
        modified = await visitor("ModifyMonitoredItems", SubscriptionId=own, ItemsToModify=renamed)
        assert names(modified.Results) == ["Good", "BadMonitoredItemIdInvalid"]
        reporting = ua.MonitoringMode.Reporting
        await visitor(
            "SetMonitoringMode", SubscriptionId=own, MonitoringMode=reporting, MonitoredItemIds=[quiet]
        )
        assert await visitor.changes() == [(9, 1.0)]
        revised = await visitor("ModifySubscription", SubscriptionId=own, RequestedPublishingInterval=750)
        assert revised.RevisedPublishingInterval == 750


@pytest.mark.parametrize(("discard_oldest", "kept", "marked"), [(True, [3, 4], 0), (False, [1, 4], 1)])
async def test_a_queue_that_overflows_keeps_the_newest_value_and_marks_the_gap(
    site, discard_oldest, kept, marked
):
    async with site() as (server, visit):
        visitor = await visit()
        await visitor.monitor(await visitor.subscribe(), QueueSize=2, DiscardOldest=discard_oldest)
        for value in 2.0, 3.0, 4.0:
            server.publish("r101", result(value), NOON + value)
            await read(visitor)  # gives the server its turn
        items = (await visitor("Publish")).NotificationMessage.NotificationData[0].MonitoredItems
    assert [each.Value.Value.Value for each in items] == kept
    assert [each.Value.StatusCode.value for each in items] == [0x480 * (n == marked) for n in range(2)]


async def test_what_cannot_be_monitored_or_read_is_refused_by_name(site):
    uris = ua.NodeId(ua.ObjectIds.Server_NamespaceArray)
    deadband = ua.DataChangeFilter(DeadbandType=1, DeadbandValue=1.0)
    async with site() as (_, visit):
        visitor = await visit()
        own = await visitor.subscribe()
        for target, keys, status in [
            (ua.ReadValueId(ua.NodeId("absent", 2), VALUE), {}, "BadNodeIdUnknown"),
            (ua.ReadValueId(C_A, 99), {}, "BadAttributeIdInvalid"),
            (ua.ReadValueId(C_A, VALUE, "3:1"), {}, "BadIndexRangeInvalid"),
            (
                ua.ReadValueId(ua.NodeId("r101.reasons", 2), VALUE),
                {"Filter": deadband},
                "BadFilterNotAllowed",
            ),
            (
                ua.ReadValueId(ua.NodeId(2253), 12),
                {"Filter": ua.EventFilter()},
                "BadMonitoredItemFilterUnsupported",
            ),
        ]:
            assert (await visitor.monitor(own, target, **keys)).StatusCode.name == status
        assert (await read(visitor, ua.ReadValueId(uris, VALUE, "2"))).Value.Value == ["urn:softgauge"]
        assert (await read(visitor, ua.ReadValueId(C_A, VALUE, "0"))).StatusCode.name == "BadIndexRangeNoData"
        bare = await read(visitor, TimestampsToReturn=ua.TimestampsToReturn.Neither)
        assert (bare.Value.Value, bare.SourceTimestamp, bare.ServerTimestamp) == (1.0, None, None)
        for attempt, error in [
            (visitor("Read"), uaerrors.BadNothingToDo),
            (read(visitor, MaxAge=-1), uaerrors.BadMaxAgeInvalid),
            (read(visitor, TimestampsToReturn=9), uaerrors.BadTimestampsToReturnInvalid),
            *(
                (visitor(each), uaerrors.BadServiceUnsupported)
                for each in ("SetTriggering", "HistoryUpdate", "Call")
            ),
        ]:
            with pytest.raises(error):
                await attempt


async def test_browsing_goes_on_from_a_point_that_only_its_session_can_use_once(site):
    sensor = ua.BrowseDescription(ua.NodeId("r101", 2), ua.BrowseDirection.Both, ua.NodeId(), ResultMask=63)
    async with site() as (_, visit):
        owner, other = await visit(), await visit()
        [whole] = (await owner("Browse", NodesToBrowse=[sensor])).Results
        pages = (await owner("Browse", NodesToBrowse=[sensor], RequestedMaxReferencesPerNode=3)).Results
        while point := pages[-1].ContinuationPoint:
            stolen = await other("BrowseNext", ContinuationPoints=[point])
            page, again = (await owner("BrowseNext", ContinuationPoints=[point, point])).Results
            assert names([*stolen.Results, again]) == ["BadContinuationPointInvalid"] * 2
            pages.append(page)
        assert len(pages) == 3 and [each for page in pages for each in page.References] == whole.References
        wrong = [ua.BrowseDescription(ua.NodeId("absent", 2)), ua.BrowseDescription(C_A, ReferenceTypeId=C_A)]
        refused = await owner("Browse", NodesToBrowse=wrong)
        assert names(refused.Results) == ["BadNodeIdUnknown", "BadReferenceTypeIdInvalid"]


async def test_history_goes_on_from_a_point_that_fits_only_its_session_and_node(site):
    details = ua.ReadRawModifiedDetails(
        False, datetime.fromtimestamp(NOON, UTC), datetime.fromtimestamp(NOON + 9, UTC), 1, False
    )

    async def page(visitor, point=None, node=C_A, **keys):
        nodes = [ua.HistoryReadValueId(node, ContinuationPoint=point)]
        return (await visitor("HistoryRead", HistoryReadDetails=details, NodesToRead=nodes, **keys)).Results[
            0
        ]

    async with site() as (server, visit):
        server.publish("r101", result(2.0), NOON + 1)
        owner, other = await visit(), await visit()
        used, misplaced, released = [(await page(owner)).ContinuationPoint for _ in range(3)]
        refused = [await page(other, used), await page(owner, misplaced, ua.NodeId("r101.profit", 2))]
        assert (await page(owner, used)).HistoryData.DataValues[0].Value.Value == 2.0
        await page(owner, released, ReleaseContinuationPoints=True)
        refused += [await page(owner, used), await page(owner, released)]
        assert names(refused) == ["BadContinuationPointInvalid"] * 4
        assert (await page(owner, node=ua.NodeId("absent", 2))).StatusCode.name == "BadNodeIdUnknown"
