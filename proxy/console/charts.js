// The drawings: a value over time, and the map of the array.

import { html, svg } from "./dom.js";

/** @typedef {{name: string, health: string, isWell: boolean, isAgent: boolean}} Place */
/** @typedef {{from: string, to: string, perSecond: number}} Link */

/**
 * @param {string} title
 * @param {[number, number][]} points seconds since 1970, and a value
 * @param {(value: number) => string} spell
 * @returns {Element}
 */
export function chart(title, points, spell) {
  const [first, last] = [points[0], points.at(-1)];
  if (!first || !last || first === last) return html("p", { class: "quiet" }, "Waiting for traffic.");
  const values = points.map(([, value]) => value);
  const [low, high] = [Math.min(0, ...values), Math.max(...values, 0) || 1];
  const x = (/** @type {number} */ time) => 66 + (330 * (time - first[0])) / (last[0] - first[0]);
  const y = (/** @type {number} */ value) => 118 - (108 * (value - low)) / (high - low);
  const level = (/** @type {number} */ value) => [
    svg("path", { class: "link", d: `M66 ${y(value)}H396` }),
    svg("text", { x: 60, y: y(value) + 4, "text-anchor": "end" }, spell(value)),
  ];
  const moment = (/** @type {number} */ time, /** @type {string} */ anchor) =>
    svg("text", { x: x(time), y: 135, "text-anchor": anchor }, new Date(time * 1000).toLocaleTimeString("en-GB"));
  return svg(
    "svg",
    { viewBox: "0 0 400 140", role: "img", "aria-label": `${title}, now ${spell(last[1])}` },
    ...[low, (low + high) / 2, high].flatMap(level),
    moment(first[0], "start"),
    moment(last[0], "end"),
    svg("polyline", { class: "curve", points: points.map(([time, value]) => `${x(time)},${y(value)}`).join(" ") }),
  );
}

/**
 * Nodes on a ring. Dots run from the entry to the target, thicker with more handoffs.
 * @param {Place[]} places
 * @param {Link[]} links
 * @returns {Element}
 */
export function map(places, links) {
  const spot = (/** @type {string} */ name) => {
    const angle = (2 * Math.PI * places.findIndex((place) => place.name === name)) / places.length;
    return { x: 200 + 150 * Math.sin(angle), y: 185 - 150 * Math.cos(angle) };
  };
  const radius = Math.min(32, 400 / places.length);
  const busiest = Math.max(...links.map((link) => link.perSecond));
  const line = (/** @type {Link} */ { from, to, perSecond }) => {
    const [a, b] = [spot(from), spot(to)];
    if (perSecond <= 0) return svg("path", { class: "link", d: `M${a.x} ${a.y}L${b.x} ${b.y}` });
    // Bent, so that the two directions lie apart.
    const d = `M${a.x} ${a.y}Q${(a.x + b.x) / 2 + (b.y - a.y) / 8} ${(a.y + b.y) / 2 - (b.x - a.x) / 8} ${b.x} ${b.y}`;
    const title = svg("title", {}, `${from} to ${to}: ${perSecond.toFixed(1)} a second`);
    return svg("path", { class: "flow", d, "stroke-width": (2 + (5 * perSecond) / busiest).toFixed(1) }, title);
  };
  const mark = (/** @type {Place} */ { name, health, isWell, isAgent }) => {
    const { x, y } = spot(name);
    const taken = links.filter((link) => link.to === name).reduce((sum, link) => sum + link.perSecond, 0);
    return svg(
      "g",
      { class: isWell ? "good" : "bad" },
      svg("rect", {
        class: "node",
        x: x - radius,
        y: y - radius,
        width: 2 * radius,
        height: 2 * radius,
        rx: isAgent ? 8 : radius,
      }),
      svg("text", { class: "name", x, y }, name),
      svg("text", { class: "rate", x, y: y + 14 }, isWell ? `${taken.toFixed(1)}/s in` : health),
    );
  };
  const known = links.filter((link) => places.some((place) => place.name === link.to));
  const drawn = known.sort((a, b) => a.perSecond - b.perSecond).map(line);
  return svg(
    "svg",
    { viewBox: "0 0 400 370", role: "img", "aria-label": "Handoffs between the nodes" },
    ...drawn,
    ...places.map(mark),
  );
}
