// The client's side of Freshet's UPDATES format. It has no dependencies.

/** @import { Fields, State, Updates, Value } from "./freshet-updates.d.ts" */

/**
 * Returns the state after the updates. Neither argument is changed, and the
 * records and entities that the updates leave alone keep their identity.
 *
 * @param {State} state records by entity and `_id`; `{}` at first
 * @param {Updates | null | undefined} updates the `UPDATES` of one answer
 * @returns {State}
 */
export function mergeUpdates(state, updates) {
  if (!updates) return state;
  const next = { ...state };
  for (const [entity, documents] of Object.entries(updates)) {
    const records = { ...get(state, entity) };
    for (const { _replaced_by: realId, ...fields } of documents) {
      const record = { ...get(records, fields._id), _id: fields._id };
      for (const [name, value] of Object.entries(fields)) {
        set(record, name, mergeValue(get(record, name), value));
      }
      if (typeof realId !== "string") {
        set(records, fields._id, record);
        continue;
      }
      delete records[fields._id];
      const { _deleted_at, ...moved } = /** @type {Fields} */ (record); // that was said of the temporary id
      if (!get(records, realId)) set(records, realId, { ...moved, _id: realId });
    }
    set(next, entity, records);
  }
  return next;
}

/**
 * @param {Value | undefined} old
 * @param {Value} patch
 * @returns {Value}
 */
function mergeValue(old, patch) {
  if (!isObject(patch)) return patch;
  const merged = isObject(old) ? { ...old } : {};
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete merged[key];
    else set(merged, key, mergeValue(get(merged, key), value));
  }
  return merged;
}

/**
 * @param {Value | undefined} value
 * @returns {value is Fields}
 */
function isObject(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

// Keys are data, so "constructor" and "__proto__" must not reach the prototype.

/**
 * @template T
 * @param {Record<string, T>} object
 * @param {string} key
 * @returns {T | undefined}
 */
function get(object, key) {
  return Object.hasOwn(object, key) ? object[key] : undefined;
}

/**
 * @template T
 * @param {Record<string, T>} object
 * @param {string} key
 * @param {T} value
 */
function set(object, key, value) {
  Object.defineProperty(object, key, { value, writable: true, enumerable: true, configurable: true });
}
