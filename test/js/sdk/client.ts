// Today's js-waku: filter v2, lightpush 3.0.0 and store v3.
// Usage: node client.ts MULTIADDR CLUSTER [peer-exchange]
import { createLightNode, type IDecodedMessage, Protocols } from "@waku/sdk";

import { drive, labelOf } from "../driver.ts";

const [address, cluster, discovery] = process.argv.slice(2);

const node = await createLightNode({
  defaultBootstrap: false,
  discovery: { dns: false, peerExchange: discovery === "peer-exchange", peerCache: false },
  networkConfig: { clusterId: Number(cluster), numShardsInCluster: 8 },
  // js-waku dials only wss unless told otherwise.
  libp2p: { filterMultiaddrs: address.includes("/wss") || address.includes("/tls/"), hideWebSocketInfo: true },
});
// The wait begins first: given a connection, it ends at once, even if identify has not.
// That names all protocols at once, and not every node has a store.
await Promise.all([node.waitForPeers([Protocols.Filter], 60_000), node.dial(address)]);

const decoderOf = (contentTopic: string) => node.createDecoder({ contentTopic });
const dateOf = (ms?: number) => (ms === undefined ? undefined : new Date(ms));
// The SDK knows a subscription by the very decoder that made it.
const subscribed = new Map<string, ReturnType<typeof decoderOf>>();
const pushed = new Map<string, IDecodedMessage>();

await drive({
  async subscribe(topic, deliver) {
    const take = (message: IDecodedMessage): void => {
      pushed.set(labelOf(message.payload), message);
      deliver(message.payload);
    };
    const decoder = decoderOf(topic);
    subscribed.set(topic, decoder);
    if (!(await node.filter.subscribe(decoder, take))) {
      throw new Error("subscribe failed");
    }
  },
  async unsubscribe(topic) {
    if (!(await node.filter.unsubscribe(subscribed.get(topic)!))) {
      throw new Error("unsubscribe failed");
    }
  },
  async publish(contentTopic, message) {
    // A retry would hide a refusal.
    const result = await node.lightPush.send(node.createEncoder({ contentTopic }), message, { autoRetry: false });
    if (result.successes.length !== 1) {
      throw new Error(`publish failed: ${JSON.stringify(result.failures)}`);
    }
  },
  async *history(query) {
    const pages = node.store.queryGenerator([decoderOf(query.topic)], {
      paginationForward: query.forward,
      paginationLimit: query.pageSize,
      timeStart: query.since1970 ? new Date(0) : dateOf(query.startMs),
      timeEnd: dateOf(query.endMs),
      paginationCursor: query.after === undefined ? undefined : node.store.createCursor(pushed.get(query.after)!),
    });
    for await (const page of pages) {
      yield (await Promise.all(page)).map((message) => message?.payload ?? new Uint8Array());
    }
  },
  async redial() {
    await node.dial(address);
  },
  async ping() {
    // The SDK pings once a minute through this, and has no public way to ask sooner.
    const { protocol } = node.filter as unknown as { protocol: { ping(peer: unknown): Promise<{ failure: unknown }> } };
    const { failure } = await protocol.ping(node.libp2p.getPeers()[0]);
    if (failure) {
      throw new Error(`ping failed: ${JSON.stringify(failure)}`);
    }
  },
  connectionIds: () => node.libp2p.getConnections().map((connection) => connection.id),
});
