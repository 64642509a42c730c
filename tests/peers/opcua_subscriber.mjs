// Subscribers that reconnect by themselves. Every request is answered with what each has received.
import * as ua from "node-opcua";
import { answerWith, options } from "./answer.mjs";

const received = {};
let requests = 0;

async function subscribe({ url, name, nodeId, secured, delay }) {
  const client = ua.OPCUAClient.create({
    applicationName: name,
    securityMode: secured ? "SignAndEncrypt" : "None",
    securityPolicy: secured ? "Basic256Sha256" : "None",
    connectionStrategy: { initialDelay: delay, maxDelay: delay + 1, maxRetry: -1 },
    clientCertificateManager: new ua.OPCUACertificateManager({
      rootFolder: `${options.home}/${name}`,
      automaticallyAcceptUnknownCertificate: true,
    }),
  });
  client.on("send_request", () => requests++);
  await client.connect(url);
  const session = await client.createSession();
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 100, publishingEnabled: true });
  received[name] = [];
  ua.ClientMonitoredItem.create(subscription, { nodeId, attributeId: ua.AttributeIds.Value }, {}, 2).on(
    "changed",
    (data) => data.statusCode.isGood() && received[name].push(data.value.value),
  );
}

await answerWith(async (request) => {
  if (request.url) await subscribe(request);
  return { received, requests };
});
