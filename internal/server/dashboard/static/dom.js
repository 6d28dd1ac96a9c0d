// Builds the page from elements and text nodes only: no string becomes markup.

/** @typedef {Node | string | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[] | Leaf[][]} Child */
/** @typedef {Record<string, string | boolean | undefined | ((event: Event) => unknown)>} Attributes */

/**
 * Makes an element.
 * @param {string} selector a tag and its classes, as in "span.tag.bad"
 * @param {Attributes} [attributes] onclick and onsubmit take functions
 * @param {...Child} children
 */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Object.assign(element, { [name]: value });
    else if (name === "style") element.style.cssText = String(value); // the policy forbids the attribute
    else if (value) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(2).filter((child) => typeof child === "string" || child instanceof Node));
  return element;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Gives an element the children of another, keeping the nodes that it can, so
 * that focus, selection and open details outlast a refresh.
 * @param {Element} old
 * @param {Element} next
 */
export function patch(old, next) {
  const children = [...next.childNodes];
  children.forEach((child, i) => {
    const current = old.childNodes[i];
    if (!current) {
      old.append(child);
    } else if (current instanceof HTMLElement && child instanceof HTMLElement && sameKind(current, child)) {
      patchAttributes(current, child);
      patch(current, child);
    } else if (!current.isEqualNode(child)) {
      current.replaceWith(child);
    }
  });
  while (old.childNodes.length > children.length) old.lastChild?.remove();
}

/** @type {(a: HTMLElement, b: HTMLElement) => boolean} */
const sameKind = (a, b) => a.tagName === b.tagName && a.dataset.key === b.dataset.key;

/**
 * @param {HTMLElement} old
 * @param {HTMLElement} next
 */
function patchAttributes(old, next) {
  for (const name of new Set([...old.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (name === "style") old.style.cssText = next.style.cssText;
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  old.onclick = next.onclick;
}

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {string} [look] a class
 */
export const button = (label, onclick, look = "plain") => h(`button.${look}`, { type: "button", onclick }, label);

/** @type {(look: string, text: string) => HTMLElement} */
export const tag = (look, text) => h(`span.tag.${look}`, {}, text);

/**
 * @param {string[]} headings a leading > aligns a column to the right
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  /** @type {(cell: string, column: number) => string} */
  const aligned = (cell, column) => (headings[column].startsWith(">") ? `${cell}.right` : cell);
  const labels = headings.map((heading) => heading.replace(/^>/, ""));
  return h("div.scroll", {}, h("table", {},
    h("thead", {}, h("tr", {}, labels.map((label, i) => h(aligned("th", i), {}, label)))),
    h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell, i) => h(aligned("td", i), { "data-label": labels[i] }, cell)))))));
}

/**
 * @param {string} label
 * @param {number} share from 0 to 1, or NaN if it is not known
 */
export function meter(label, share) {
  const known = Number.isFinite(share);
  const percent = known ? Math.min(share, 1) * 100 : 30;
  return h(known ? "div.meter" : "div.meter.unknown",
    { role: "progressbar", "aria-label": label, "aria-valuenow": known && percent.toFixed(0) },
    h("i", { style: `width:${percent}%` }));
}

export const dialog = /** @type {HTMLDialogElement} */ (byId("dialog"));

/**
 * @param {string} title
 * @param {...Child} content
 */
export function openDialog(title, ...content) {
  dialog.replaceChildren(
    h("header", {}, h("h2", { id: "dialog-title" }, title), button("Close", () => dialog.close(), "quiet")),
    h("div.body", {}, ...content),
    h("p.note.bad", { id: "dialog-error", role: "alert", hidden: true }));
  if (!dialog.open) dialog.showModal();
}
