// Chargers' connections and a backend by ocpp-rpc in strict mode, which checks every call and reply against OCPP's schemas.
// Takes orders as lines of JSON, and passes on the calls that come in the same way.
const {RPCClient, RPCServer, createRPCError} = require("ocpp-rpc");
const clients = new Map(), guests = new Map(), replies = new Map();
const tell = message => process.stdout.write(JSON.stringify(message) + "\n");
let server, http, turns = 0;

function passOnCalls(client, fields) {
  client.on("strictValidationFailure", event => tell({violation: `${event.method}: ${event.error.message}`}));
  client.on("badMessage", event => tell({violation: String(event.error)}));
  client.handle(({method, params, messageId}) => new Promise((resolve, reject) => {
    replies.set(++turns, ({payload, error}) => error ? reject(createRPCError(error)) : resolve(payload));
    tell({...fields, action: method, payload: params, messageId, turn: turns});
  }));
}

const orders = {
  async open({charger, url, password, version}) {
    const client = new RPCClient({endpoint: url, identity: charger, password, protocols: [`ocpp${version}`], strictMode: true, reconnect: false});
    passOnCalls(client, {charger});
    clients.set(charger, client);
    await client.connect();
  },
  call: ({charger, action, payload}) => clients.get(charger).call(action, payload),
  close: async ({charger}) => void await clients.get(charger).close(),

  async listen({port, password}) {
    server = new RPCServer({protocols: ["ocpp2.0.1", "ocpp1.6"], strictMode: true});
    server.auth((accept, reject, handshake) => String(handshake.password) === password ? accept() : reject(401));
    server.on("client", client => {
      guests.set(client.identity, client);
      passOnCalls(client, {guest: client.identity});
    });
    http = await server.listen(port, "127.0.0.1");
    return http.address().port;
  },
  command: ({charger, action, payload}) => guests.get(charger).call(action, payload),
  stop: async () => void await server.close({force: true}),
};

require("readline").createInterface({input: process.stdin}).on("close", () => process.exit()).on("line", line => {
  const order = JSON.parse(line);
  if (order.turn) return replies.get(order.turn)(order);
  orders[order.do](order).then(result => tell({number: order.number, result}), error => tell({number: order.number, error: String(error)}));
});
