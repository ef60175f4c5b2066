// Builds elements. Text goes in as text nodes, never as markup.

/** @typedef {Node | string} Content */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @param {Content[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | number>} attributes
 * @param {Content[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Content[]} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {HTMLElement} E
 * @param {string} selector
 * @param {new () => E} kind
 * @param {ParentNode} within
 * @returns {E}
 */
export function find(selector, kind, within = document) {
  const element = within.querySelector(selector);
  if (!(element instanceof kind)) throw new Error(`the page has no ${selector}`);
  return element;
}

/**
 * Leaves an element alone if it would look the same, and gives the keyboard's focus back if not.
 * @param {string} id
 * @param {Content[]} children
 */
export function show(id, ...children) {
  const element = find(`#${id}`, HTMLElement);
  const next = html("div", {}, ...children);
  if (next.innerHTML === element.innerHTML) return;
  const { activeElement } = document;
  const focused = activeElement instanceof HTMLButtonElement && element.contains(activeElement) && activeElement.value;
  element.replaceChildren(...next.childNodes);
  [...element.querySelectorAll("button")].find((button) => button.value === focused)?.focus();
}

/**
 * @param {string[]} heads
 * @param {(Content | number)[][]} rows
 * @param {string} ifEmpty
 * @returns {HTMLElement}
 */
export function table(heads, rows, ifEmpty = "None yet.") {
  if (rows.length === 0) return html("p", { class: "quiet" }, ifEmpty);
  const cell = (/** @type {Content | number} */ value) =>
    html("td", {}, typeof value === "number" ? value.toLocaleString("en") : value);
  const head = html("tr", {}, ...heads.map((text) => html("th", { scope: "col" }, text)));
  return html(
    "table",
    {},
    html("thead", {}, head),
    html("tbody", {}, ...rows.map((row) => html("tr", {}, ...row.map(cell)))),
  );
}

/**
 * @param {HTMLFormElement} form
 * @param {string} name
 * @returns {string}
 */
export function entered(form, name) {
  return String(new FormData(form).get(name) ?? "").trim();
}

/**
 * @param {HTMLFormElement} form
 * @param {(button: string) => Promise<void>} work is told the value of the button that was pressed
 */
export function onSubmit(form, work) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    work(event.submitter instanceof HTMLButtonElement ? event.submitter.value : "");
  });
}

/**
 * @param {number} count
 * @returns {string}
 */
export function bytes(count) {
  const power = Math.max(0, Math.min(5, Math.floor(Math.log10(Math.abs(count)) / 3)));
  return `${Number((count / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB", "PB"][power]}`;
}
