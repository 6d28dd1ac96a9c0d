import { button, h, openDialog, table, tag } from "./dom.js";
import { ago, plural } from "./format.js";
import { act, call, messageOf, sourcePath } from "./server.js";

/** @import { Entity, Inspected, Source } from "../types.d.ts" */

/** @type {Record<string, string>} */
const looks = { fresh: "good", stale: "warn", invalidated: "marked" };

/**
 * Shows a record's fields with their ages. It calls no source.
 * @param {Source} source
 * @param {string} entity
 * @param {string} [id] without one, any record
 */
export function inspect(source, entity, id = "") {
  const input = /** @type {HTMLInputElement} */ (h("input.grow", { name: "id", value: id, placeholder: "Record id", "aria-label": "Record id", autofocus: true }));
  const result = h("div.stack");
  const show = async () => {
    const asked = input.value;
    const answer = await call("GET", `/dashboard/record?${new URLSearchParams({ source: source.name, entity, id: asked })}`).catch(messageOf);
    if (input.value !== asked) return;
    if (typeof answer === "string") return result.replaceChildren(h("p.note.warn", {}, answer));
    input.value = answer.id;
    input.select();
    result.replaceChildren(recordView(source, entity, answer));
  };
  openDialog(`${source.name}.${entity}`,
    h("form.line", { onsubmit: (event) => (event.preventDefault(), show()) }, input, h("button", {}, "Show")), result);
  show();
}

/** @type {(source: Source, entity: string, record: Inspected) => HTMLElement} */
function recordView(source, entity, { id, fields, failures }) {
  return h("div.stack", {},
    (failures ?? []).map((failure) => h("p.note.bad", {}, `${failure.loader} failed ${ago(failure.failed_at)}: ${failure.error}`)),
    table(["Field", "Value", "Loader", "State", ">Synced"], fields.map((field) => [
      h("b", {}, field.name),
      h(field.value === "null" ? "code.value.dim" : "code.value", {}, field.value),
      field.loader,
      field.state && tag(looks[field.state] ?? "idle", field.state),
      field.synced_at && h("span.nowrap", { title: field.synced_at }, ago(field.synced_at)),
    ])),
    !source.local && h("footer", {},
      button("Invalidate this record", () => act(`Invalidated ${entity} ${id}`, "POST", sourcePath(source.name, "invalidate"), { entity, ids: [id] }))));
}

/**
 * Asks first, since every ref that is invalidated costs requests.
 * @param {Source} source
 * @param {Entity} entity
 */
export function askToInvalidate(source, { entity, refs }) {
  const ids = /** @type {HTMLTextAreaElement} */ (h("textarea", { name: "ids", rows: "3", autofocus: true }));
  const fields = /** @type {HTMLInputElement} */ (h("input", { name: "fields", placeholder: "All but the static ones" }));
  /** @type {(text: string, separator: string) => string[]} */
  const split = (text, separator) => text.split(separator).map((part) => part.trim()).filter(Boolean);
  /** @param {{all: true} | {ids: string[]}} which */
  const send = (which) =>
    act(`Invalidated ${plural("ids" in which ? which.ids.length : refs, "ref")} of ${entity}`, "POST",
      sourcePath(source.name, "invalidate"), { entity, fields: split(fields.value, ","), ...which });
  openDialog(`Invalidate ${source.name}.${entity}`,
    h("p.dim", {}, "Invalidated fields are loaded again, whatever their TTL."),
    h("label", {}, "Ids, one on each line", ids),
    h("label", {}, "Fields, with commas between them", fields),
    h("footer", {},
      button(`Invalidate all ${plural(refs, "ref")}`, () => send({ all: true })),
      button("Invalidate these ids", () => send({ ids: split(ids.value, "\n") }), "primary")));
}
