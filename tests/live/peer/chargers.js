// Chargers' connections by ocpp-rpc in strict mode, which checks every call and every reply against OCPP's schemas.
// Takes orders as lines of JSON, and passes on the server's calls in the same way.
const {RPCClient} = require("ocpp-rpc");
const clients = new Map(), replies = new Map();
const tell = message => process.stdout.write(JSON.stringify(message) + "\n");

const orders = {
  async open({charger, url, password, version}) {
    const client = new RPCClient({endpoint: url, identity: charger, password, protocols: [`ocpp${version}`], strictMode: true, reconnect: false});
    client.on("strictValidationFailure", event => tell({violation: `${event.method}: ${event.error.message}`}));
    client.on("badMessage", event => tell({violation: String(event.error)}));
    client.handle(({method, params, messageId}) => new Promise(resolve => {
      replies.set(messageId, resolve);
      tell({charger, action: method, payload: params, messageId});
    }));
    clients.set(charger, client);
    await client.connect();
  },
  call: ({charger, action, payload}) => clients.get(charger).call(action, payload),
  close: async ({charger}) => void await clients.get(charger).close(),
};

require("readline").createInterface({input: process.stdin}).on("close", () => process.exit()).on("line", line => {
  const order = JSON.parse(line);
  if (order.messageId) return replies.get(order.messageId)(order.payload);
  orders[order.do](order).then(result => tell({number: order.number, result}), error => tell({number: order.number, error: String(error)}));
});
