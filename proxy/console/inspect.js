// One node's decisions: its routes, the hottest objects, what its router knows, and where a URL would go.

import { ask, message } from "./api.js";
import { bytes, entered, find, html, onSubmit, show, table } from "./dom.js";

/** @typedef {Record<string, string | number | null>} Way */
/**
 * @typedef {{decision: string, why: string, holders: string[], router: string, threshold: string | number,
 *   ways: Way[], target: string | null, wait_ms: number | null, moves: number | null,
 *   carried_bytes: number | null, route: string | null, rules: string[]}} Explanation
 */
/**
 * @typedef {{routes: {site: string, route: string, rules: string[]}[],
 *   certificates: {site: string, expires: number | null, error: string | null}[]}} Sites
 */

const form = find("#explain", HTMLFormElement);
let node = "";

/**
 * Each router has figures of its own.
 * @param {Way[]} ways
 * @param {string} ifEmpty
 * @returns {HTMLElement}
 */
function figures(ways, ifEmpty) {
  const keys = [...new Set(["about", "node", ...ways.flatMap(Object.keys)])].filter((key) =>
    ways.some((way) => key in way),
  );
  const row = (/** @type {Way} */ way) => keys.map((key) => way[key] ?? (key === "node" ? "this node" : ""));
  return table(
    keys.map((key) => key.replaceAll("_", " ")),
    ways.map(row),
    ifEmpty,
  );
}

/**
 * @param {Explanation} explanation
 * @returns {string}
 */
function priceOfMoves({ target, wait_ms, moves, carried_bytes }) {
  if (typeof wait_ms !== "number") return "";
  const soFar = `${moves} moves so far, and ${bytes(carried_bytes ?? 0)} carried`;
  return ` A handoff to ${target} adds ${wait_ms.toFixed(1)} ms of wait; ${soFar}.`;
}

onSubmit(form, async () => {
  const question = new URLSearchParams(
    ["url", "client"].filter((name) => entered(form, name)).map((name) => [name, entered(form, name)]),
  );
  try {
    /** @type {Explanation} */
    const answer = await ask(node, "GET", `explain?${question}`);
    const { decision, why, holders, router, threshold, ways } = answer;
    const rules = `Router ${router}, threshold ${threshold}. Held by ${holders.join(", ") || "no peer"}.`;
    show(
      "explanation",
      html("p", {}, html("strong", {}, decision), `: ${why}`),
      html("p", {}, answer.route ? `Route ${answer.route}` : "No route", ` (${answer.rules.join("; ")}).`),
      html("p", { class: "quiet" }, rules, priceOfMoves(answer)),
      figures(ways, ""),
    );
  } catch (error) {
    show("explanation", html("p", { class: "bad" }, message(error)));
  }
});

find("#hottest", HTMLElement).addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  const url = find("[name=url]", HTMLInputElement, form);
  url.value = target.value;
  url.focus();
  form.requestSubmit();
});

async function showSites() {
  /** @type {Sites} */
  const sites = await ask(node, "GET", "sites");
  const routes = sites.routes.map(({ site, route, rules }) => [site, route, rules.join("; ")]);
  const certificates = sites.certificates.map(({ site, expires, error }) => {
    const standing = expires ? `valid until ${new Date(expires * 1000).toISOString()}` : "none yet";
    return [site, "certificate", error ? `${standing}; the last order failed: ${error}` : standing];
  });
  show("routes", table(["Site", "Route", "Rules"], [...routes, ...certificates]));
}

/** @param {string} chosen */
export async function refresh(chosen) {
  node = chosen;
  /** @type {[{url: string, requests: number}[], {router: string, entries: number, rows: Way[]}]} */
  const [hottest, learned] = await Promise.all([ask(node, "GET", "hottest"), ask(node, "GET", "router")]);
  const why = (/** @type {string} */ url) => html("button", { value: url, "aria-label": `Explain ${url}` }, "Why?");
  show(
    "hottest",
    table(
      ["URL", "Requests", ""],
      hottest.map(({ url, requests }) => [url, requests, why(url)]),
    ),
  );
  show("router-name", `${learned.router}, ${learned.entries} entries`);
  show("router", figures(learned.rows, "Nothing so far."));
  await showSites();
}
