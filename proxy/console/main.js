// Chooses the page and the node, and keeps what is shown fresh.

import { call, message, readAll } from "./api.js";
import { find, html, show } from "./dom.js";
import * as inspect from "./inspect.js";
import * as overview from "./overview.js";
import * as settings from "./settings.js";

const REFRESH_MILLIS = 2000;
const PAGES = { overview, inspect, settings };

const picker = find("#node", HTMLSelectElement);
let timer = 0;

/** @param {string} home the node that served this page */
async function refresh(home) {
  const [name, page] = Object.entries(PAGES).find(([key]) => location.hash === `#${key}`) ?? ["overview", overview];
  for (const key of Object.keys(PAGES)) {
    find(`#page-${key}`, HTMLElement).hidden = key !== name;
    find(`nav a[href="#${key}"]`, HTMLElement).ariaCurrent = key === name ? "page" : null;
  }
  try {
    /** @type {import("./overview.js").Report[]} */
    const reports = await readAll("status");
    const chosen = picker.value || home;
    show("node", ...reports.map(({ node }) => html("option", {}, node)));
    if (picker.value !== chosen) picker.value = chosen;
    for (const label of document.querySelectorAll(".node-name")) label.textContent = chosen;
    await page.refresh(chosen, reports);
    show("trouble");
  } catch (error) {
    show("trouble", `What is shown may be out of date: ${message(error)}`);
  }
  clearTimeout(timer);
  timer = setTimeout(() => refresh(home), REFRESH_MILLIS);
}

/** @type {[{name: string, read_only: boolean}, import("./api.js").Status]} */
const [session, own] = await Promise.all([call("GET", "/api/v1/session"), call("GET", "/api/v1/status")]);
show("who", session.read_only ? `${session.name} (read-only)` : session.name);
for (const fieldset of document.querySelectorAll("fieldset")) fieldset.disabled = session.read_only;
find("#log-out", HTMLButtonElement).addEventListener("click", async () => {
  await settings.releaseLease();
  await call("POST", "/logout");
  location.reload();
});
picker.addEventListener("change", () => {
  settings.choose(picker.value);
  refresh(own.name);
});
addEventListener("hashchange", () => refresh(own.name));
await refresh(own.name);
