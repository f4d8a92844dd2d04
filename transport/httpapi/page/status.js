// Polls the node and fills the page in. Text enters the page only as text
// nodes, and the page's Trusted Types policy makes any other way an error.

import * as format from "./format.js";
import { Plot } from "./plot.js";

const pollMillis = 1000;
const timeoutMillis = 8000;
const keptMillis = 300_000;

const shownRelayPeers = 12;
const mebibyte = 1 << 20;

// A limit that is not here is shown by its name.
const limitLabels = {
  subscribers: "Subscribers",
  criteria: "Subscribed topics",
  queue_bytes: "Pushes waiting",
  publish_bytes: "Messages in progress",
  queries: "Queries in progress",
  bans: "Bans",
  connections: "Connections",
  transfer_bytes: "Bytes in transfer",
  relay_peers: "Unnamed relay peers",
  relay_backlog_bytes: "Relay backlog",
  http_streams: "Event streams",
  mail_peers: "Waku v1 peers",
};

const byId = (id) => document.getElementById(id);

function element(name, className, ...children) {
  const node = document.createElement(name);
  node.className = className;
  node.append(...children);
  return node;
}

// One line of untrusted text, cut to its cell, and whole in its tooltip.
function line(text, { className = "", whole = text } = {}) {
  const node = element("div", className, format.visible(text));
  node.title = format.visible(whole);
  return node;
}

const peerLine = (id) => line(format.peer(id), { className: "code", whole: id });
const troubleCount = (n) => element("span", n > 0 ? "bad" : "quiet", format.count(n));

// Leaves alone what the reader has selected, perhaps to copy it.
function fill(id, children) {
  const selection = getSelection();
  if (selection.isCollapsed || !byId(id).contains(selection.anchorNode)) byId(id).replaceChildren(...children);
}

function fillTable(id, rows, whenEmpty) {
  const note = Object.assign(element("td", "", whenEmpty), { colSpan: byId(id).parentNode.rows[0].cells.length });
  const cells = rows.length ? rows.map((row) => row.map((cell) => element("td", "", ...[cell].flat()))) : [[note]];
  fill(id, cells.map((row) => element("tr", "", ...row)));
}

function treeRows(actors, parent = "", indent = "") {
  const children = actors.filter((actor) => actor.parent === parent);
  return children.flatMap((actor, i) => {
    const last = i === children.length - 1;
    const [branch, below] = parent === "" ? ["", ""] : last ? ["└ ", "  "] : ["├ ", "│ "];
    const name = element("div", "code", element("span", "quiet", indent + branch), actor.kind);
    const row = [name, format.count(actor.count), format.count(actor.queued), troubleCount(actor.restarts)];
    return [row, ...treeRows(actors, actor.kind, indent + below)];
  });
}

function shardRows(shards) {
  const largest = Math.max(1, ...shards.map((shard) => shard.bytes));
  return shards.map((shard, i) => {
    const bar = element("div", "bar");
    bar.style.width = `${(80 * shard.bytes) / largest}%`;
    const name = shard.problem
      ? line(`${i}: ${shard.problem}`, { className: "bad" })
      : element("div", "shard", element("span", "", i), bar);
    return [name, format.count(shard.messages), format.bytes(shard.bytes)];
  });
}

function limitRow(limit) {
  const share = limit.used / limit.max;
  const tone = share >= 1 ? "bad" : share >= 0.9 ? "warning" : "quiet";
  const amount = limit.name.endsWith("_bytes") ? format.bytes : format.count;
  const bar = element("div", "bar");
  bar.style.width = `${100 * Math.min(share, 1)}%`;
  const name = element("p", "prose", limitLabels[limit.name] ?? limit.name);
  name.title = limit.setting ? `Set by ${limit.setting}` : "Fixed";
  return [[name, element("div", `gauge ${tone}`, bar)], amount(limit.used), amount(limit.max), element("span", tone, format.percent(share))];
}

const problemLines = (problem) => (problem ? [element("p", "prose bad", format.visible(problem))] : []);

function relayPeerRow(peer) {
  const about = [peer.named && "named", peer.agent, peer.address].filter(Boolean).join(" · ");
  const link = !peer.connected ? "down" : peer.problem ? "idle" : "up";
  return [
    [peerLine(peer.id), line(about), ...problemLines(peer.problem)],
    element("span", peer.problem ? "bad" : "good", link),
    peer.connected ? `${peer.meshes} of ${peer.topics}` : "–",
    element("span", peer.score < 0 ? "bad" : "", format.rate(peer.score)),
  ];
}

// Named peers in trouble come first, so that no crowd hides them.
function showRelayPeers(peers) {
  const rank = (peer) => (peer.named ? (peer.problem ? 0 : 1) : 2);
  const shown = peers.toSorted((a, b) => rank(a) - rank(b)).slice(0, shownRelayPeers);
  fillTable("relay-peers", shown.map(relayPeerRow), "No relay peer is named or connected.");
  Object.assign(byId("relay-peers-more"), { textContent: `and ${peers.length - shown.length} more`, hidden: peers.length === shown.length });
}

function storePeerRow(peer) {
  const [where, id] = peer.address.split("/p2p/");
  return [
    [...(id ? [peerLine(id), line(where)] : [line(where, { className: "code" })]), ...problemLines(peer.problem)],
    peer.method || "–",
    peer.agreedSecondsAgo === undefined ? element("span", "quiet", "not yet") : `${format.span(peer.agreedSecondsAgo)} ago`,
  ];
}

function showProcess(cores, latest) {
  const known = latest?.cpu !== undefined;
  const otherwise = latest ? "not known on this system" : "";
  showFigure("cpu", known ? format.percent(latest.load) : "–", known ? `of ${cores} ${cores === 1 ? "core" : "cores"}` : otherwise);
  showFigure("memory", known ? format.bytes(latest.memory) : "–", known ? "resident" : otherwise);
}

function showFigure(id, value, note) {
  byId(id).textContent = value;
  byId(`${id}-note`).textContent = note;
}

function showHealth(label, problem, warnings = []) {
  const tone = problem ? "bad" : warnings.length ? "warning" : "good";
  Object.assign(byId("health"), { textContent: label, className: `badge ${tone}` });
  fill("warnings", warnings.map((warning) => element("p", "alert warning", format.visible(warning.text))));
  Object.assign(byId("problem"), { textContent: format.visible(problem), hidden: !problem });
  document.title = tone === "good" ? "wakurouter" : `${label} · wakurouter`;
}

function show(status, latest) {
  const total = (field) => status.shards.reduce((sum, shard) => sum + shard[field], 0);
  const subscribers = [[status.subscribers, "subscribed"], [status.subscribersAway, "away"], [status.subscribersBehind, "behind"]]
    .filter(([count], i) => i === 0 || count > 0)
    .map(([count, state]) => `${format.count(count)}\u00a0${state}`);
  showHealth(status.problem ? "Unhealthy" : status.warnings.length ? "Needs a look" : "Healthy", status.problem, status.warnings);
  byId("about").textContent = `up ${format.span(status.uptimeSeconds)} · ${status.version}`;
  showFigure("peers", format.count(status.peers), subscribers.join(" · "));
  showFigure("pushes", format.rate(latest?.pushes ?? 0), latest?.p99 ? `99% within ${format.seconds(latest.p99)}` : "idle");
  showFigure("queued", format.bytes(status.queuedBytes), `of ${format.bytes(status.queuedBytesLimit)}`);
  if (status.shards.length) showFigure("stored", format.count(total("messages")), `${format.bytes(total("bytes"))} on disk`);
  else showFigure("stored", "–", "no store");
  showProcess(status.cores, latest);

  fill("addresses", status.addresses.concat(status.enrUri ?? []).map((address) => element("li", "", address)));
  fillTable("tree", treeRows(status.actors), "The node gave no answer.");
  fillTable("shards", shardRows(status.shards), "No store is running.");
  fillTable("limits", status.limits.map(limitRow), "The node tells of no limit.");
  showRelayPeers(status.relayPeers);
  fillTable("store-peers", status.storePeers.map(storePeerRow), "No store peer is named.");
  fillTable("lagging", status.lagging.map((backlog) => [
    peerLine(backlog.peer),
    backlog.reachable ? "connected" : element("span", "quiet", "away"),
    format.count(backlog.pushes),
    format.bytes(backlog.bytes),
  ]), "Every subscriber is up to date.");
  fillTable("busiest", status.busiestPeers.map((peer) => [
    [peerLine(peer.id), line(peer.agent || "unnamed")],
    format.count(peer.requests),
    troubleCount(peer.refusedRequests),
    format.count(peer.pushes),
  ]), "No peer is connected.");
  byId("mismatches-section").hidden = !status.mismatches.length;
  fillTable("mismatches", status.mismatches.map((mismatch) => [
    [element("p", "prose", `A peer ${mismatch.text}.`), line(mismatch.agent || "unnamed", { className: "quiet" })],
    format.count(mismatch.peers),
  ]), "");
  fillTable("topics", status.topics.map((topic) => [
    [line(topic.contentTopic || "any content topic", { className: "code" }), line(topic.pubsubTopic || "any pubsub topic")],
    format.count(topic.subscribers),
  ]), "Nobody has subscribed.");
}

const plots = [
  new Plot(byId("plot-pushes"), { series: { pushes: "pushed", dropped: "dropped or refused" }, format: format.rate, floor: 2 }),
  new Plot(byId("plot-requests"), { series: { messages: "messages in", queries: "queries" }, format: format.rate, floor: 2 }),
  new Plot(byId("plot-latency"), { series: { p50: "median", p99: "99th percentile" }, format: format.seconds, floor: 1e-3 }),
  new Plot(byId("plot-cpu"), { series: { load: "share of all cores" }, format: format.percent, floor: 0.1 }),
  new Plot(byId("plot-memory"), { series: { mebibytes: "resident" }, format: (n) => (n ? format.bytes(n * mebibyte) : "0"), floor: 2 }),
];
let samples = [];

async function fetchStatus() {
  // Built from the origin, since fetch refuses a URL that holds a password.
  const url = new URL(`status?after=${samples.at(-1)?.time ?? 0}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(timeoutMillis) });
  if (!response.ok) throw new Error(`${response.status} ${(await response.text()).trim().slice(0, 200)}`);
  return response.json();
}

async function poll() {
  const status = await fetchStatus().catch((error) => showHealth("No answer", `The node does not answer (${error.message}). Trying again.`));
  document.querySelector("main").classList.toggle("stale", !status);
  setTimeout(poll, pollMillis);
  if (!status) return;
  for (const sample of status.samples.filter(({ cpu }) => cpu !== undefined)) {
    Object.assign(sample, { load: sample.cpu / status.cores, mebibytes: sample.memory / mebibyte }); // the units of the axes
  }
  samples = [...samples, ...status.samples].filter((sample, _, all) => sample.time > all.at(-1).time - keptMillis);
  show(status, samples.at(-1));
  for (const plot of plots) plot.show(samples);
}

poll();
