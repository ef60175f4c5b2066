// The first page: the whole array's traffic and health.

import { readAll } from "./api.js";
import { chart, map } from "./charts.js";
import { bytes, html, show, table } from "./dom.js";

/** @typedef {import("./api.js").Result<import("./api.js").Status>} Report */
/** @typedef {Record<"time" | "requests" | "hits" | "saved_byte_hops" | "responses" | "wait_micros", number>} Point */

const HOUR = 3600;
const SUMMED = /** @type {const} */ (["requests", "hits", "saved_byte_hops", "responses", "wait_micros"]);

/** @type {Map<string, Point[]>} */
const series = new Map();
/** @type {{time: number, handoffs: Map<string, number>}} */
let before = { time: 0, handoffs: new Map() };

/**
 * What all nodes have counted in each step of time.
 * @returns {Promise<Point[]>}
 */
async function steps() {
  const latest = [...series.values()].map((points) => points.at(-1)?.time ?? 0);
  /** @type {import("./api.js").Result<Point[]>[]} */
  const answers = await readAll(`series?since=${latest.length ? Math.min(...latest) : 0}`);
  /** @type {Map<number, Point>} */
  const sums = new Map();
  for (const { node, body = [] } of answers) {
    const [first, last] = [body[0]?.time ?? Infinity, body.at(-1)?.time ?? 0];
    const points = [...(series.get(node) ?? []).filter(({ time }) => time < first && time > last - HOUR), ...body];
    series.set(node, points);
    points.forEach((point, index) => {
      const earlier = points[index - 1];
      // A node that has restarted counts from zero.
      if (!earlier || point.responses < earlier.responses) return;
      const sum = sums.get(point.time) ?? {
        time: point.time,
        requests: 0,
        hits: 0,
        saved_byte_hops: 0,
        responses: 0,
        wait_micros: 0,
      };
      for (const key of SUMMED) sum[key] += point[key] - earlier[key];
      sums.set(point.time, sum);
    });
  }
  return [...sums.values()].sort((a, b) => a.time - b.time);
}

/** @param {Point[]} points */
function showTrends(points) {
  const total = (/** @type {keyof Point} */ key) => points.reduce((sum, point) => sum + point[key], 0);
  /** @type {(id: string, title: string, part: keyof Point, whole: keyof Point, spell: (value: number) => string) => void} */
  const showRatio = (id, title, part, whole, spell) => {
    show(
      id,
      chart(
        title,
        points.filter((point) => point[whole] > 0).map((point) => [point.time, point[part] / point[whole]]),
        spell,
      ),
    );
    show(`${id}-total`, total(whole) > 0 ? spell(total(part) / total(whole)) : "");
  };
  /** @type {[number, number][]} */
  const saved = [];
  for (const point of points) saved.push([point.time, (saved.at(-1)?.[1] ?? 0) + point.saved_byte_hops]);
  show("saved", chart("Saved", saved, bytes));
  show("saved-total", bytes(total("saved_byte_hops")));
  showRatio("hits", "Hit rate", "hits", "requests", (share) => `${Math.round(share * 100)}%`);
  showRatio(
    "wait",
    "Mean wait",
    "wait_micros",
    "responses",
    (micros) => `${Number((micros / 1000).toPrecision(2))} ms`,
  );
}

/**
 * @param {Report} report
 * @returns {string}
 */
function health({ body }) {
  if (!body) return "down";
  return body.drained ? "drained" : "up";
}

/**
 * @param {string} text
 * @returns {HTMLElement}
 */
function state(text) {
  return html("span", { class: text === "up" ? "good" : "bad" }, text);
}

/** @param {Report[]} reports */
function showMap(reports) {
  const now = { time: performance.now() / 1000, handoffs: new Map() };
  const links = reports.flatMap(({ node, body }) =>
    (body?.peers ?? []).map(({ name, handoffs }) => {
      const key = `${node} ${name}`;
      now.handoffs.set(key, handoffs);
      return {
        from: node,
        to: name,
        perSecond: Math.max(0, handoffs - (before.handoffs.get(key) ?? handoffs)) / (now.time - before.time),
      };
    }),
  );
  before = now;
  const place = (/** @type {Report} */ report) => ({
    name: report.node,
    health: health(report),
    isWell: health(report) === "up",
    isAgent: report.body?.role === "origin",
  });
  show("map", map(reports.map(place), links));
}

/**
 * @param {string} chosen
 * @param {Report[]} reports
 */
export async function refresh(chosen, reports) {
  showMap(reports);
  const nodeRow = (/** @type {Report} */ report) => {
    const { node, body } = report;
    if (!body) return [node, state("down"), report.error];
    const { hit = 0, fetch = 0, handoff = 0, for_entry = 0 } = body.requests;
    const counts = [body.connections, body.cache.objects, hit, fetch, handoff, for_entry];
    return [
      node,
      state(health(report)),
      body.role,
      `${body.load}%`,
      ...counts,
      body.moves,
      bytes(body.carried_bytes),
      bytes(body.saved_byte_hops),
      body.origin_requests,
      typeof body.exit_bytes === "number" ? bytes(body.exit_bytes) + (body.exit_full ? ", nearly full" : "") : "",
      body.version,
    ];
  };
  const heads = [
    "Node",
    "State",
    "Role",
    "Load",
    "Connections",
    "Objects",
    "Hits",
    "Fetched",
    "Handed off",
    "Taken over",
    "Moves",
    "Carried",
    "Saved",
    "Origin requests",
    "Sent by its exit",
    "Version",
  ];
  show("nodes", table(heads, reports.map(nodeRow)));

  const { peers = [], origins = [] } = reports.find(({ node }) => node === chosen)?.body ?? {};
  const peerRow = (/** @type {import("./api.js").Peer} */ peer) => {
    const trouble = peer.black_hole ? "its packets do not reach clients" : "up";
    const roundTrip = typeof peer.rtt_ms === "number" ? `${peer.rtt_ms.toFixed(1)} ms` : "";
    const figures = [peer.hops, roundTrip, `${peer.load}%`, peer.objects, peer.handoffs, peer.moves];
    return [peer.name, state(peer.up ? trouble : "down"), ...figures, bytes(peer.carried_bytes)];
  };
  const originRows = origins.map(({ url, up }) => [url, state(up ? "up" : "down"), ...Array(7).fill("")]);
  const peerHeads = ["Name", "State", "Hops", "Round trip", "Load", "Objects", "Handoffs to it", "Moves", "Carried"];
  show("peers", table(peerHeads, [...peers.map(peerRow), ...originRows]));

  const totals = (/** @type {"fetches" | "drops"} */ key) => {
    /** @type {Map<string, number>} */
    const sums = new Map();
    for (const [name, count] of reports.flatMap(({ body }) => Object.entries(body?.[key] ?? {})))
      if (count > 0) sums.set(name, count + (sums.get(name) ?? 0));
    return [...sums].sort((a, b) => b[1] - a[1]);
  };
  show("fetches", table(["Reason", "Requests"], totals("fetches")));
  show("drops", table(["Cause", "Connections"], totals("drops")));
  showTrends(await steps());
}
