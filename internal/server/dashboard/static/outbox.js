import { button, h, openDialog, table, tag } from "./dom.js";
import { ago, count } from "./format.js";
import { act, call } from "./server.js";

/** @import { Operation } from "../types.d.ts" */

const most = 50;

/**
 * Returns the oldest operations in each state, those that need a person first.
 * @returns {Promise<Operation[]>}
 */
export async function readOutbox() {
  const pages = await Promise.all(["conflict", "rejected", "ignored", "held", "pending"]
    .map((state) => call("GET", `/v1/outbox?state=${state}&limit=${most}`)));
  return pages.flatMap((page) => page.operations);
}

/** @type {Record<string, string>} */
const looks = { conflict: "warn", rejected: "bad", held: "warn", ignored: "bad" };

/** @param {Operation} operation */
const title = ({ source, entity, record_id }) => `${source}.${entity} ${record_id}`;

/** @param {Operation} operation */
const reason = (operation) => operation.error || (operation.blocked ? "Waits for an earlier edit of this record" : "");

/** @param {Operation[]} operations */
export function outboxPanel(operations) {
  const cut = operations.some(({ state }, i) => operations[i + most - 1]?.state === state);
  return operations.length > 0 && h("section.card", { id: "outbox" },
    h("header", {}, h("div", {}, h("h2", {}, "Outbox"),
      h("p.dim", {}, "Local edits that the source does not have yet", cut && `; the oldest ${most} in each state`))),
    table(["State", "Record", "Edit", "Why", ">Attempts", ">Edited", ">"], operations.map((operation) => [
      tag(looks[operation.state] ?? "idle", operation.state),
      h("b.message", {}, title(operation)),
      h("span.message", {}, `${operation.kind} `, h("span.dim", {}, Object.keys(operation.changes ?? {}).join(", "))),
      h("span.message", {}, reason(operation)),
      count(operation.attempts),
      h("span.nowrap", {}, ago(operation.edited_at)),
      h("div", { "data-key": operation.id }, button(operation.state === "conflict" ? "Resolve" : "Review", () => compare(operation), "quiet")),
    ])));
}

/** @param {Operation} operation */
function compare(operation) {
  const path = `/v1/outbox/${encodeURIComponent(operation.id)}`;
  const [base, local, server] = [operation.base ?? {}, operation.changes ?? {}, operation.server ?? {}];
  const conflict = operation.state === "conflict";
  const mergeable = conflict && !operation.gone && operation.kind === "update";
  /** @type {(values: Record<string, unknown>, name: string) => string} */
  const text = (values, name) => (Object.hasOwn(values, name) ? JSON.stringify(values[name]) : "");
  /** @param {string} name */
  const changedThere = (name) => text(server, name) !== "" && text(server, name) !== text(base, name);
  const names = [...new Set([...Object.keys(local), ...Object.keys(server).filter(changedThere)])];

  const chosen = new Map(Object.entries(local));
  /** @type {(values: Record<string, unknown>, name: string) => HTMLElement} */
  function cell(values, name) {
    const value = h(values === server && changedThere(name) ? "code.value.changed" : "code.value", {}, text(values, name));
    if (!mergeable || values === base || !text(local, name) || !text(server, name)) return value;
    const onclick = () => void chosen.set(name, values[name]);
    return h("label.choice", {}, h("input", { type: "radio", name: `field-${name}`, checked: values === local, onclick }), value);
  }
  /** @type {(done: string, choice: string, values?: unknown) => Promise<void>} */
  const resolve = (done, choice, values) => act(done, "POST", `${path}/resolve`, { choice, values });

  const sides = conflict || operation.state === "ignored" ? [base, local, server] : [base, local];
  openDialog(`${operation.kind[0].toUpperCase()}${operation.kind.slice(1)} of ${title(operation)}`,
    reason(operation) && h(`p.note.${looks[operation.state] ?? "idle"}`, {}, reason(operation)),
    operation.gone && h("p.note.warn", {}, "The source no longer has this record."),
    names.length > 0 && table(["Field", "Before", "Local", "At the source"].slice(0, sides.length + 1),
      names.map((name) => [h("b", {}, name), ...sides.map((values) => cell(values, name))])),
    h("footer", {},
      button("Discard the edit", () => act("Discarded the edit", "DELETE", path), "danger"),
      together(operation),
      conflict ? [
        button("Later", () => resolve("Left for later", "defer")),
        button("Keep the source's", () => resolve("Kept the source's record", "server")),
        button("Keep local", () => resolve("Sending the local edit", "client")),
        mergeable && button("Send the chosen values", () => resolve("Sending the chosen values", "merged", Object.fromEntries(chosen)), "primary"),
      ] : operation.state === "held" ? button("Confirm the edit", () => act("Sending the edit", "POST", `${path}/confirm`), "primary")
        : button("Retry now", () => act("Sending the edit again", "POST", `${path}/retry`), "primary")));
}

/**
 * Returns the buttons that decide on an operation and its like at once.
 * @param {Operation} operation
 */
function together({ state, source, entity, transaction = "", held_together = 0 }) {
  /** @type {(done: string, route: string, filter: Record<string, string>) => () => Promise<void>} */
  const all = (done, route, filter) => () => act(done, "POST", `/v1/outbox/${route}?${new URLSearchParams(filter)}`);
  if (state === "held" && held_together > 1) {
    return [
      button(`Discard all ${count(held_together)}`, all("Discarded the edits", "discard", { transaction }), "danger"),
      button(`Confirm all ${count(held_together)}`, all("Sending the edits", "confirm", { transaction })),
    ];
  }
  return state === "ignored" && [
    button(`Discard all ignored in ${entity}`, all("Discarded the edits", "discard", { source, entity, state }), "danger"),
    button(`Retry all ignored in ${entity}`, all("Sending the edits again", "retry", { source, entity, state })),
  ];
}
