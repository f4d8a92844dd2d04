// js-waku of October 2022: filter beta1, lightpush beta1 and store beta4.
// Usage: node client.ts MULTIADDR
//
// It cannot dial with today's versions of its dependencies. The lockfile holds
// those of its own time, from `npm install --before=2022-10-29`.
import { multiaddr } from "@multiformats/multiaddr";
import { PageDirection, Protocols } from "js-waku";
import { createLightNode } from "js-waku/lib/create_waku";
import { waitForRemotePeer } from "js-waku/lib/wait_for_remote_peer";
import { DecoderV0, EncoderV0 } from "js-waku/lib/waku_message/version_0";

import { drive } from "../driver.ts";

const protocols = [Protocols.Filter, Protocols.LightPush, Protocols.Store];

// Its libp2p would otherwise look for a UPnP gateway.
const node = await createLightNode({ defaultBootstrap: false, libp2p: { nat: { enabled: false } } });
await node.start();
// The wait begins first: it looks and then listens, and would miss an identify in between.
await Promise.all([waitForRemotePeer(node, protocols, 60_000), node.dial(multiaddr(process.argv[2]), protocols)]);

const unsubscribers = new Map<string, () => Promise<void>>();

await drive({
  async subscribe(topic, deliver) {
    unsubscribers.set(topic, await node.filter.subscribe([new DecoderV0(topic)], (message) => deliver(message.payload ?? new Uint8Array())));
  },
  async unsubscribe(topic) {
    await unsubscribers.get(topic)?.();
  },
  async publish(topic, message) {
    if ((await node.lightPush.push(new EncoderV0(topic), message)).recipients.length !== 1) {
      throw new Error("publish failed");
    }
  },
  async *history({ topic, forward, pageSize, startMs, endMs }) {
    const pages = node.store.queryGenerator([new DecoderV0(topic)], {
      pageDirection: forward ? PageDirection.FORWARD : PageDirection.BACKWARD,
      ...(pageSize && { pageSize }),
      ...(startMs && endMs && { timeFilter: { startTime: new Date(startMs), endTime: new Date(endMs) } }),
    });
    for await (const page of pages) {
      yield (await Promise.all(page)).map((message) => message?.payload ?? new Uint8Array());
    }
  },
  connectionIds: () => node.libp2p.getConnections().map((connection) => connection.id),
});
