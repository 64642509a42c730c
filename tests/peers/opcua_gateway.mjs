// A redundant pair of gateways with awkward tags. A request changes how one of the two behaves.
import { setTimeout as sleep } from "node:timers/promises";
import * as ua from "node-opcua";
import { answerWith, options } from "./answer.mjs";

async function gateway(port, flow) {
  const state = { level: 255, delay: 0, running: true, beat: 0, written: 0, fresh: 1 };
  const server = new ua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${options.home}/pki${port}` }),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const plant = space.registerNamespace("urn:plant");
  const add = (name, dataType, value) =>
    plant.addVariable({
      organizedBy: space.rootFolder.objects,
      browseName: name,
      nodeId: `s=${name}`,
      dataType,
      value,
      minimumSamplingInterval: 50,
    });
  const double = (value) => new ua.Variant({ dataType: "Double", value });
  const withStatus = (value, status) =>
    new ua.DataValue({ value: double(value), statusCode: ua.coerceStatusCode(status), sourceTimestamp: new Date() });

  add("flow", "Double", { get: () => double(flow) });
  add("beat", "Double", { get: () => double(state.running ? ++state.beat : state.beat) });
  add("out", "Double", { get: () => double(state.written), set: (given) => ((state.written = given.value), ua.StatusCodes.Good) });
  add("text", "String", { dataType: "String", value: " 12.5" });
  add("pegged", "Double", { timestamped_get: () => withStatus(100, 0x600) });
  add("remote", "Double", {
    refreshFunc: (done) =>
      sleep(state.delay).then(() => done(null, withStatus(3, state.delay ? ua.StatusCodes.BadNoCommunication : 0))),
  });
  const isSubscribed = () => server.engine.currentSubscriptionCount > 0;
  add("lazy", "Double", {
    timestamped_get: () => withStatus(state.fresh, isSubscribed() ? 0 : ua.StatusCodes.BadWaitingForInitialData),
  });
  space.findNode("i=2267").bindVariable({ get: () => new ua.Variant({ dataType: "Byte", value: state.level }) }, true);

  const structure = (name, fields) => {
    const type = plant.createDataType({ browseName: name, isAbstract: false, subtypeOf: "Structure", partialDefinition: fields });
    const encoding = plant.addObject({ browseName: { name: "Default Binary", namespaceIndex: 0 }, typeDefinition: "DataTypeEncodingType" });
    type.addReference({ referenceType: "HasEncoding", nodeId: encoding });
    return type;
  };
  const field = (name, dataType, valueRank = -1) => ({ name, dataType: ua.resolveNodeId(dataType), valueRank });
  const loop = structure("Loop", [field("Tag", "String"), field("PV", "Float")]);
  const unit = structure("Unit", [field("On", "Boolean"), field("Loops", loop.nodeId, 1), field("Runtime", "i=290")]);
  await ua.ensureDatatypeExtracted(space);
  const members = { on: true, loops: [{ tag: "TC1", PV: 71.5 }, { tag: "FC22", PV: 2.25 }], runtime: 9 };
  add("unit", unit, { dataType: "ExtensionObject", value: space.constructExtensionObject(unit, members) });
  await server.start();
  return state;
}

const states = [await gateway(options.ports[0], 1), await gateway(options.ports[1], 2)];
await answerWith(async ({ server = 0, ...changes }) => Object.assign(states[server], changes));
