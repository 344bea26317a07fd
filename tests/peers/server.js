// An OPC UA server on loopback with plants behind its tags. It takes one JSON command a line on
// standard input, answers each with a line that starts with "=", and ends when the input does.
"use strict";

const path = require("node:path");
const readline = require("node:readline");
const opcua = require("node-opcua");
const { Dcs, TAGS } = require("./dcs");

const { DataType, DataValue, MessageSecurityMode, SecurityPolicy, StatusCodes, Variant } = opcua;
const NAMESPACE = "urn:example:dcs";
const PLANT_STEP_MS = 10;
const folder = process.argv[2];
const now = () => Number(process.hrtime.bigint()) / 1e9;

let server, namespace, options, counts, journal, plants;
let tags = new Map();
const nodes = new Map();

function serve(space, name, tag) {
  const access = tag.access ?? "CurrentRead | CurrentWrite";
  const node = space.addVariable({
    componentOf: space.folder,
    browseName: name,
    nodeId: `s=${name}`,
    dataType: tag.declared ?? tag.type,
    valueRank: Array.isArray(tag.value) ? 1 : -1,
    accessLevel: access,
    userAccessLevel: access,
  });
  // Both are replaced whole, so that a tag can answer anything that a real server might.
  node.readValueAsync = (context, done) => done(null, node.readValue());
  node.readValue = () => {
    if (tag.countsReads) tag.value += 1;
    if (tag.journal) journal.push({ tag: name, read: now(), value: tag.value });
    const type = tag.answerAs ?? tag.type;
    let value = tag.value;
    if (type === "Int64" || type === "UInt64") value = opcua[`coerce${type}`](value);
    const arrayType = Array.isArray(tag.value) ? "Array" : "Scalar";
    return new DataValue({
      value: new Variant({ dataType: DataType[type], arrayType, value: type === "Null" ? null : value }),
      statusCode: StatusCodes[tag.status ?? "Good"],
      sourceTimestamp: new Date(2001, 0, 1), // stamped long ago, as by a server that stamps changes
    });
  };
  node.writeValue = (context, { value }, range, done) => {
    counts.written += 1;
    let status = tag.refuse ?? "Good";
    if (!access.includes("Write")) status = "BadNotWritable";
    else if (value.dataType !== DataType[tag.type]) status = "BadTypeMismatch";
    if (status === "Good") {
      tag.value = value.value;
      if (tag.journal) journal.push({ tag: name, written: now(), value: value.value });
    }
    done(null, StatusCodes[status]);
  };
  return node;
}

function addSpace(uri) {
  const addressSpace = server.engine.addressSpace;
  const space = addressSpace.registerNamespace(uri);
  space.folder = space.addFolder(addressSpace.rootFolder.objects, { browseName: "Plant", nodeId: "s=Plant" });
  return space;
}

function addTag(name, tag) {
  tags.set(name, tag);
  if (nodes.has(name)) namespace.deleteNode(nodes.get(name));
  nodes.set(name, serve(namespace, name, tag));
}

// gain / (lag s + 1) about the point (50, 50), from NAME.OUT to NAME.PV. With `counts`, both are
// Int16 and have that many to the unit.
function addPlant({ name, gain = 1, lag = 0.3, out = 50, counts, handshake }) {
  const type = counts ? "Int16" : "Float";
  const toTag = (value) => (counts ? Math.round(value * counts) : value);
  let level = 50 + gain * (out - 50);
  addTag(`${name}.PV`, { type, value: toTag(level), access: "CurrentRead" });
  addTag(`${name}.OUT`, { type, value: toTag(out), journal: true });
  let dcs;
  if (handshake) {
    for (const [tag, type] of Object.entries(TAGS)) {
      addTag(`${name}.Edge.${tag}`, { type, value: type === "Boolean" ? false : 0 });
    }
    dcs = new Dcs((tag) => tags.get(`${name}.Edge.${tag}`), handshake);
  }
  const [pv, valve] = [tags.get(`${name}.PV`), tags.get(`${name}.OUT`)];
  plants.push((time, elapsed) => {
    level += (50 + gain * (valve.value / (counts ?? 1) - 50) - level) * -Math.expm1(-elapsed / lag);
    pv.value = toTag(level);
    const moved = dcs ? dcs.scan(time, valve.value) : valve.value;
    if (moved !== valve.value) journal.push({ tag: `${name}.OUT`, written: time, value: moved });
    valve.value = moved;
  });
}

let lastStep = now();
setInterval(() => {
  const time = now();
  for (const step of plants ?? []) step(time, time - lastStep);
  lastStep = time;
}, PLANT_STEP_MS);

// node-opcua decodes a missing status as Good, so only the bytes show whether one was sent.
const decodeWriteValue = opcua.WriteValue.prototype.decode;
opcua.WriteValue.prototype.decode = function (stream) {
  const start = stream.length;
  opcua.decodeNodeId(stream);
  stream.readUInt32();
  stream.readString();
  this.isValueAlone = stream.readUInt8() === 1;
  stream.length = start;
  decodeWriteValue.call(this, stream);
};

const decodeOpen = opcua.OpenSecureChannelRequest.prototype.decode;
opcua.OpenSecureChannelRequest.prototype.decode = function (stream) {
  decodeOpen.call(this, stream);
  if (this.requestType === opcua.SecurityTokenRequestType.Renew) counts.renewals += 1;
};

// As a PLC does, refuse a value that comes with a status or a time stamp.
function beStrict() {
  const write = server.engine.write.bind(server.engine);
  server.engine.write = async (context, items) => {
    const results = await write(context, items.filter((item) => item.isValueAlone));
    return items.map((item) => (item.isValueAlone ? results.shift() : StatusCodes.BadWriteNotSupported));
  };
}

async function listen() {
  const manager = (name) =>
    new opcua.OPCUACertificateManager({
      rootFolder: path.join(folder, name),
      automaticallyAcceptUnknownCertificate: false,
      disableFileWatchers: true,
    });
  const limit = options.limit ?? 0;
  const policies = options.policies ?? ["None"];
  server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: options.port,
    serverInfo: { applicationUri: "urn:example:server" },
    serverCertificateManager: manager("pki"),
    userCertificateManager: manager("users"),
    certificateFile: options.certificate,
    privateKeyFile: options.privateKey,
    securityPolicies: policies.map((name) => SecurityPolicy[name]),
    securityModes: [
      ...(policies.includes("None") ? [MessageSecurityMode.None] : []),
      ...(policies.some((name) => name !== "None") ? [MessageSecurityMode.SignAndEncrypt] : []),
    ],
    allowAnonymous: !options.users,
    userManager: {
      isValidUser: (name, password) => options.users?.[name] === password,
    },
    defaultSecureTokenLifetime: options.tokenLifetimeMs,
    serverCapabilities: {
      maxSessions: 20,
      operationLimits: { maxNodesPerRead: limit, maxNodesPerWrite: limit, maxNodesPerBrowse: limit },
    },
  });
  await server.initialize();
  if (options.renumbered) {
    // Another vendor's tags, of the same names, now have the index that ours had.
    const decoy = addSpace("urn:example:decoy");
    for (const [name, tag] of tags) {
      serve(decoy, name, { ...tag, value: 0, journal: false }).writeValue = (...call) => {
        counts.decoyWrites += 1;
        call.at(-1)(null, StatusCodes.Good);
      };
    }
  }
  namespace = addSpace(NAMESPACE);
  namespace.createDataType({ browseName: "REAL", nodeId: "s=REAL", isAbstract: false, subtypeOf: "Float" });
  for (const [name, tag] of tags) addTag(name, tag);
  beStrict();
  for (const service of options.hidesLimit ? ["Read", "Write"] : []) {
    const id = opcua.VariableIds[`Server_ServerCapabilities_OperationLimits_MaxNodesPer${service}`];
    const node = server.engine.addressSpace.findNode(`i=${id}`);
    node.readValue = () => new DataValue({ statusCode: StatusCodes.BadNodeIdUnknown });
  }
  await server.start();
  server.on("request", (request) => {
    const name = request.schema.name;
    counts[name] = (counts[name] ?? 0) + 1;
    if (limit && (request.nodesToRead ?? request.nodesToWrite)?.length > limit) counts.oversized += 1;
  });
}

const commands = {
  async start(given) {
    await commands.stop();
    options = given;
    await listen();
  },
  async stop() {
    await server?.shutdown(0);
    server = undefined;
    nodes.clear();
  },
  reset() {
    for (const node of nodes.values()) namespace.deleteNode(node);
    nodes.clear();
    [tags, plants, journal, counts] = [new Map(), [], [], { written: 0, decoyWrites: 0, oversized: 0, renewals: 0 }];
  },
  add(given) {
    for (const [name, tag] of Object.entries(given)) addTag(name, tag);
  },
  remove({ name }) {
    namespace.deleteNode(nodes.get(name));
    nodes.delete(name);
    tags.delete(name);
  },
  plant: addPlant,
  set({ name, ...changes }) {
    if (changes.value === "NaN") changes.value = NaN;
    Object.assign(tags.get(name), changes);
  },
  get: ({ name }) => tags.get(name).value,
  journal: () => journal,
  counts: () => ({
    ...counts,
    sessions: server.currentSessionCount,
    channels: server.currentChannelCount,
  }),
  async trust({ file }) {
    await server.serverCertificateManager.trustCertificate(require("node:fs").readFileSync(file));
  },
  namespace: ({ uri }) => void server.engine.addressSpace.registerNamespace(uri),
};

(async () => {
  commands.reset();
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, argument] = JSON.parse(line);
    try {
      console.log("=" + JSON.stringify({ result: (await commands[name](argument)) ?? null }));
    } catch (error) {
      console.log("=" + JSON.stringify({ error: error.stack }));
    }
  }
  process.exit(0);
})();
