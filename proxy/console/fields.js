// Which config keys the forms have, and how a value becomes text and text a value.

import { html } from "./dom.js";

/** @typedef {string | number | boolean | string[] | null} Value */
/** @typedef {{key: string, label: string, choices?: string[], isList?: boolean}} Field */

/**
 * @param {string} key
 * @param {string} label
 * @returns {Field}
 */
function list(key, label) {
  return { key, label, isList: true };
}

/** @type {{id: string, title: string, fields: Field[]}[]} */
export const SECTIONS = [
  {
    id: "forwarding",
    title: "Forwarding",
    fields: [
      { key: "forwarding.threshold", label: "Threshold: a count of misses, or auto" },
      { key: "forwarding.mode", label: "Mode", choices: ["origin", "peers", "off"] },
      {
        key: "forwarding.router",
        label: "Router",
        choices: ["adaptive", "nearest", "carp", "soap", "adc", "q-learning"],
      },
      { key: "forwarding.min_size", label: "Smallest body to hand off" },
      { key: "wait.per_mb", label: "Wait that a megabyte off the backbone is worth" },
      { key: "exit.capacity", label: "Capacity of this node's exit" },
      list("forwarding.on_net", "On-net prefixes"),
    ],
  },
  {
    id: "deny",
    title: "Deny lists",
    fields: [
      list("access.deny_clients", "Clients"),
      list("access.deny_hosts", "Hosts"),
      list("access.deny_paths", "Paths"),
    ],
  },
  {
    id: "direct",
    title: "Direct lists: never cached or forwarded",
    fields: [
      list("access.direct_clients", "Clients"),
      list("access.direct_hosts", "Hosts"),
      list("access.direct_paths", "Paths"),
    ],
  },
  {
    id: "cache",
    title: "Cache",
    fields: [
      { key: "cache.memory", label: "Memory" },
      { key: "cache.disk", label: "Disk" },
      { key: "cache.slice", label: "Slices of large objects" },
      { key: "cache.high_water", label: "Start to evict at, in %" },
      { key: "cache.low_water", label: "Evict down to, in %" },
    ],
  },
];

/**
 * @param {Field} field
 * @returns {HTMLElement}
 */
export function control({ key, label, choices, isList }) {
  if (choices)
    return html(
      "label",
      {},
      label,
      html("select", { name: key }, ...choices.map((choice) => html("option", {}, choice))),
    );
  return html(
    "label",
    {},
    label,
    isList ? html("textarea", { name: key, rows: 2, placeholder: "one on each line" }) : html("input", { name: key }),
  );
}

/**
 * @param {Value | undefined} value
 * @returns {string}
 */
export function toText(value) {
  return Array.isArray(value) ? value.join("\n") : String(value ?? "");
}

/**
 * Empty text removes the key, so its default holds.
 * @param {string} text
 * @param {boolean} isList
 * @returns {Value}
 */
export function toValue(text, isList = false) {
  if (isList)
    return text
      .split("\n")
      .map((line) => line.trim())
      .filter(Boolean);
  return /^\d+$/.test(text) ? Number(text) : text || null;
}
