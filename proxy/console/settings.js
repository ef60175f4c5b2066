// The forms that change a node or all of them, and the lease that keeps two editors apart.

import { ask, message, readAll } from "./api.js";
import { entered, find, html, onSubmit, show, table } from "./dom.js";
import { control, SECTIONS, toText, toValue } from "./fields.js";

/** @typedef {import("./fields.js").Value} Value */
/** @typedef {{revision: number, lease: {holder: string, seconds_left: number} | null, values: Record<string, Value>}} Config */
/** @typedef {{revision: number, time: string, who: string, changes: {key: string, from: Value, to: Value}[]}} Revision */

let node = "";
/** @type {import("./api.js").Result<Config>[]} */
let configs = [];
/**
 * For each form that is being edited: the keys, and the revision that each node was at when that began.
 * @type {Map<HTMLFormElement, {keys: Set<string>, revisions: Map<string, number | undefined>}>}
 */
const drafts = new Map();
/** The node whose lease this page holds. */
let leased = "";
let renewed = 0;

async function takeLease() {
  if (performance.now() - renewed < 2000 && leased === node) return;
  renewed = performance.now();
  const asked = node;
  // If someone else has it, the banner says so.
  leased = await ask(asked, "POST", "config/lease").then(
    () => asked,
    () => "",
  );
}

export async function releaseLease() {
  const held = leased;
  leased = "";
  // It expires if this fails.
  if (held) await ask(held, "DELETE", "config/lease").catch(() => undefined);
}

/**
 * Does something on each node, and lists in the form how it went.
 * @param {HTMLFormElement} form
 * @param {string[]} nodes
 * @param {(name: string) => Promise<string>} work
 * @returns {Promise<boolean>} whether it went well on all
 */
async function perform(form, nodes, work) {
  const results = find(".results", HTMLElement, form);
  results.replaceChildren("Working…");
  const outcomes = await Promise.all(
    nodes.map((name) =>
      work(name).then(
        (text) => ["good", `${name}: ${text}`],
        (error) => ["bad", `${name}: ${message(error)}`],
      ),
    ),
  );
  results.replaceChildren(...outcomes.map(([kind = "", text = ""]) => html("p", { class: kind }, text)));
  return outcomes.every(([kind]) => kind === "good");
}

/**
 * @param {string} id
 * @param {string} title
 * @param {HTMLElement[]} controls
 * @param {(form: HTMLFormElement, edited: Set<string>, name: string) => Record<string, unknown>} changes
 */
function addForm(id, title, controls, changes) {
  const buttons = [
    html("button", { class: "primary", value: "one" }, "Apply here"),
    html("button", { value: "all" }, "Apply to all"),
  ];
  const fieldset = html(
    "fieldset",
    {},
    html("legend", {}, title),
    ...controls,
    ...buttons,
    html("button", { type: "reset" }, "Discard"),
  );
  const form = html("form", { id, class: "card" }, fieldset, html("div", { class: "results", role: "status" }));
  const revisions = () => new Map(configs.map((config) => [config.node, config.body?.revision]));
  const finish = async () => {
    drafts.delete(form);
    if (drafts.size === 0) await releaseLease();
    await refresh(node);
  };
  form.addEventListener("input", ({ target }) => {
    const draft = drafts.get(form) ?? { keys: new Set(), revisions: revisions() };
    draft.keys.add(target instanceof Element ? (target.getAttribute("name") ?? "") : "");
    drafts.set(form, draft);
    takeLease();
  });
  form.addEventListener("reset", finish);
  onSubmit(form, async (scope) => {
    const draft = drafts.get(form);
    const isDone = await perform(
      form,
      scope === "all" ? configs.map((config) => config.node) : [node],
      async (name) => {
        const set = changes(form, draft?.keys ?? new Set(), name);
        /** @type {Revision} */
        const { revision, changes: made } = await ask(name, "PATCH", "config", {
          set,
          revision: draft?.revisions.get(name),
        });
        return made.length > 0 ? `saved as revision ${revision}` : "nothing to change";
      },
    );
    // After a refusal the text stays, and a second try is based on what runs now.
    if (isDone) return finish();
    await refresh(node);
    if (draft) draft.revisions = revisions();
  });
  find("#forms", HTMLElement).append(form);
}

for (const { id, title, fields } of SECTIONS) {
  // Nodes may differ in the keys that were not touched, so those are not sent.
  addForm(id, title, fields.map(control), (form, edited) =>
    Object.fromEntries(
      fields.filter(({ key }) => edited.has(key)).map(({ key, isList }) => [key, toValue(entered(form, key), isList)]),
    ),
  );
}

const PEER_FIELDS = [
  { key: "action", label: "Action", choices: ["add or change", "remove"] },
  { key: "name", label: "Name" },
  { key: "address", label: "Cluster address" },
  { key: "hops", label: "Backbone hops" },
];
addForm(
  "peer",
  "Peers",
  [html("div", { id: "peer-list", class: "scroll" }), ...PEER_FIELDS.map(control)],
  (form, _, name) => {
    const peer = entered(form, "name");
    if (!peer) throw new Error("give the peer's name");
    const isKnown = configs.some((config) => config.node === name && config.body?.values[`peer.${peer}.name`]);
    if (entered(form, "action") === "remove") return isKnown ? { [`peer.${peer}`]: null } : {};
    const given = ["address", "hops"]
      .filter((key) => entered(form, key))
      .map((key) => [key, toValue(entered(form, key))]);
    return peer === name ? {} : { [`peer.${peer}`]: Object.fromEntries(given) };
  },
);

/**
 * @param {string} id
 * @param {(form: HTMLFormElement, button: string) => Promise<string>} work
 */
function addAction(id, work) {
  const form = find(`#${id}`, HTMLFormElement);
  onSubmit(form, (button) => perform(form, [node], () => work(form, button)).then(() => refresh(node)));
}

addAction("purge", async (form) => {
  /** @type {{purged_on: string[], pending: string[]}} */
  const { purged_on, pending } = await ask(node, "POST", "purge", { [entered(form, "kind")]: entered(form, "text") });
  return `purged on ${purged_on.join(", ")}${pending.length > 0 ? `; ${pending.join(", ")} will follow when back` : ""}`;
});
addAction("drain", (_, button) =>
  ask(node, "POST", "drain", { drained: button === "drain" }).then(() =>
    button === "drain" ? "drained" : "in service",
  ),
);
addAction("history", (_, to) =>
  ask(node, "POST", "config/rollback", { to: Number(to) }).then(() => `runs revision ${to} again`),
);

/** @param {Revision[]} revisions */
function showHistory(revisions) {
  const row = (/** @type {Revision} */ { revision, time, who, changes }, /** @type {number} */ index) => {
    const lines = changes.map(({ key, from, to }) =>
      html("div", {}, `${key}: ${JSON.stringify(from)} → ${JSON.stringify(to)}`),
    );
    return [
      revision,
      time,
      who,
      html("div", {}, ...lines),
      index === 0 ? "running" : html("button", { value: revision }, "Roll back to this"),
    ];
  };
  show("revisions", table(["Revision", "When", "Who", "What", ""], revisions.map(row)));
}

function showConfig() {
  const { values = {}, lease = null } = configs.find((config) => config.node === node)?.body ?? {};
  for (const { id, fields } of SECTIONS) {
    const form = find(`#${id}`, HTMLFormElement);
    for (const { key } of drafts.has(form) ? [] : fields) {
      const input = /** @type {HTMLInputElement} */ (form.elements.namedItem(key));
      if (input.value !== toText(values[key])) input.value = toText(values[key]);
    }
  }
  const names = Object.keys(values)
    .filter((key) => /^peer\..*\.name$/.test(key))
    .map((key) => toText(values[key]));
  show(
    "peer-list",
    table(
      ["Name", "Address", "Hops"],
      names.map((name) => [name, toText(values[`peer.${name}.address`]), toText(values[`peer.${name}.hops`] ?? 1)]),
      "None.",
    ),
  );
  if (!lease) show("lease");
  else if (leased === node) show("lease", `You hold the lease on ${node}.`);
  else
    show(
      "lease",
      html(
        "span",
        { class: "bad" },
        `${lease.holder} holds the lease on ${node}, so it takes no changes from you for now.`,
      ),
    );
}

/**
 * It acts at once, so that nobody edits one node's values as another's while answers are awaited.
 * @param {string} chosen
 */
export function choose(chosen) {
  if (chosen === node) return;
  node = chosen;
  drafts.clear();
  releaseLease();
  showConfig();
}

/** @param {string} chosen */
export async function refresh(chosen) {
  choose(chosen);
  configs = await readAll("config");
  showConfig();
  showHistory(await ask(node, "GET", "config/history"));
}
