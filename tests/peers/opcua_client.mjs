// Visits a softgauge server as a SCADA would, and reports what it saw of r101.c_a.
import { once } from "node:events";
import * as ua from "node-opcua";
import { answerWith, options } from "./answer.mjs";

const clientCertificateManager = new ua.OPCUACertificateManager({
  rootFolder: `${options.home}/pki`,
  automaticallyAcceptUnknownCertificate: true,
});
const plain = (data) => [data.value.value, data.statusCode.name, data.sourceTimestamp.getTime() / 1000];

async function visit(session) {
  const namespace = (await session.readNamespaceArray()).indexOf("urn:softgauge");
  const path = `/${namespace}:r101.${namespace}:c_a`;
  const found = await session.translateBrowsePath(ua.makeBrowsePath("ObjectsFolder", path));
  const nodeId = found.targets[0].targetId.toString();
  const item = { nodeId, attributeId: ua.AttributeIds.Value };
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const monitored = ua.ClientMonitoredItem.create(subscription, item, {}, ua.TimestampsToReturn.Both);
  const [notified] = await once(monitored, "changed");
  const analog = await ua.readUAAnalogItem(session, nodeId);
  const history = await session.readHistoryValue(nodeId, new Date(0), new Date(4e12));
  return {
    read: plain(await session.read(item)),
    notified: plain(notified),
    history: history.historyData.dataValues.map(plain),
    unit: [analog.engineeringUnits.displayName.text, analog.engineeringUnits.unitId],
    range: [analog.engineeringUnitsRange.low, analog.engineeringUnitsRange.high],
    write: (await session.write({ ...item, value: { value: { dataType: "Double", value: 1 } } })).name,
  };
}

await answerWith(async ({ url, securityMode, securityPolicy }) => {
  const connectionStrategy = { maxRetry: 0 };
  const client = ua.OPCUAClient.create({ securityMode, securityPolicy, connectionStrategy, clientCertificateManager });
  try {
    await client.connect(url);
    const session = await client.createSession();
    return await visit(session).finally(() => session.close());
  } finally {
    await client.disconnect();
  }
});
