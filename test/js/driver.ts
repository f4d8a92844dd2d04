// Lets a Go test use a js-waku client: one JSON command a line on stdin, one
// JSON reply a line on stdout. The test makes every assertion.
import { createInterface } from "node:readline";

export interface Outgoing {
  payload: Uint8Array;
  timestamp: Date;
}

export interface HistoryQuery {
  topic: string;
  forward: boolean;
  // The rest are left to the client's defaults when absent.
  pageSize?: number;
  startMs?: number;
  endMs?: number;
  // The label of a pushed message, from which the client builds its cursor.
  after?: string;
  since1970?: boolean;
}

export interface Client {
  subscribe(topic: string, deliver: (payload: Uint8Array) => void): Promise<void>;
  unsubscribe(topic: string): Promise<void>;
  // Rejects unless the node acknowledged the message.
  publish(topic: string, message: Outgoing): Promise<void>;
  // Yields each page, oldest message first.
  history(query: HistoryQuery): AsyncIterable<Uint8Array[]>;
  connectionIds(): string[];
  redial?(): Promise<void>;
  // Rejects unless the node answered a filter ping with 200.
  ping?(): Promise<void>;
}

type Command =
  | { op: "subscribe" | "unsubscribe"; topic: string }
  | { op: "publish"; topic: string; labels: string[]; timeMs: number; stepMs?: number; size?: number }
  | { op: "receive"; count: number }
  | ({ op: "history" } & HistoryQuery)
  | { op: "redial" | "ping" }
  | { op: "connections" };

const receiveTimeoutMs = 60_000;

// A payload is its label, padded with spaces.
export const labelOf = (payload: Uint8Array): string => Buffer.from(payload).toString().trimEnd();

export async function drive(client: Client): Promise<never> {
  const inbox: string[] = [];
  let arrived = (): void => {};

  async function receive(count: number): Promise<string[]> {
    await new Promise<void>((resolve) => {
      setTimeout(resolve, receiveTimeoutMs);
      arrived = () => inbox.length >= count && resolve();
      arrived();
    });
    return inbox.splice(0);
  }

  async function run(command: Command): Promise<string[]> {
    switch (command.op) {
      case "subscribe":
        await client.subscribe(command.topic, (payload) => {
          inbox.push(labelOf(payload));
          arrived();
        });
        return [];
      case "unsubscribe":
        await client.unsubscribe(command.topic);
        return [];
      case "publish":
        for (const [i, label] of command.labels.entries()) {
          const payload = new TextEncoder().encode(label.padEnd(command.size ?? 0));
          await client.publish(command.topic, { payload, timestamp: new Date(command.timeMs + i * (command.stepMs ?? 0)) });
        }
        return [];
      case "receive":
        return receive(command.count);
      case "history": {
        let labels: string[] = [];
        for await (const page of client.history(command)) {
          labels = command.forward ? labels.concat(page.map(labelOf)) : page.map(labelOf).concat(labels);
        }
        return labels;
      }
      case "redial":
        await client.redial!();
        return [];
      case "ping":
        await client.ping!();
        return [];
      case "connections":
        return client.connectionIds();
    }
  }

  for await (const line of createInterface({ input: process.stdin })) {
    const reply = await run(JSON.parse(line) as Command).then(
      (values) => ({ values }),
      (error: unknown) => ({ error: String(error) }),
    );
    console.log(JSON.stringify(reply));
  }
  process.exit(0);
}
