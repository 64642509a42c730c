// A small PLC: one session, few nodes per read, strict types. Every request is answered with its state.
import * as ua from "node-opcua";
import { answerWith, options } from "./answer.mjs";

const server = new ua.OPCUAServer({
  port: options.port,
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  registerServerMethod: ua.RegisterServerMethod.HIDDEN,
  serverCapabilities: { maxSessions: 1, operationLimits: { maxNodesPerRead: 4 } },
  serverCertificateManager: new ua.OPCUACertificateManager({
    rootFolder: `${options.home}/pki`,
    automaticallyAcceptUnknownCertificate: false,
  }),
  userManager: { isValidUser: (name, password) => name === "gauge" && password === "hunter2" },
});
await server.initialize();

const space = server.engine.addressSpace;
const plant = space.registerNamespace("urn:plant");
const tags = { FT101: ["Float", 12.5], AI101: ["Float", 0], count: ["Int16", 0], flag: ["Boolean", false] };
const nodes = Object.entries(tags).map(([name, [dataType, value]]) =>
  plant.addVariable({
    organizedBy: space.rootFolder.objects,
    browseName: name,
    nodeId: `s=${name}`,
    dataType,
    value: { dataType, value },
  }),
);
let sessionsMade = 0;
server.on("create_session", () => sessionsMade++);
await server.start();

await answerWith(async ({ trust }) => {
  if (trust) await server.serverCertificateManager.trustCertificate(Buffer.from(trust, "hex"));
  return {
    certificate: server.getCertificate().toString("hex"),
    sessions: server.currentSessionCount,
    sessionsMade,
    values: Object.fromEntries(nodes.map((node) => [node.browseName.name, node.readValue().value.value])),
  };
});
