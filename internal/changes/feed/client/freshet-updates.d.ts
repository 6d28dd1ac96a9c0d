export type Value = null | boolean | number | string | Value[] | Fields;

export interface Fields {
  [name: string]: Value;
}

/** A record, or the fields of it that changed. */
export type Document = Fields & { _id: string };

/** The `UPDATES` of one answer: documents by entity. */
export type Updates = Record<string, Document[]>;

/** What a client holds: records by entity and `_id`. */
export type State = Record<string, Record<string, Document>>;

/**
 * Returns the state after the updates, and changes neither argument.
 *
 * Objects merge deeply; arrays and scalars replace. A null field stays in its
 * record as null, and a null inside an object removes its key. A deleted record
 * stays, with `_deleted_at` set. A record with `_replaced_by` moves to that id,
 * unless there is a record already.
 */
export function mergeUpdates(state: State, updates: Updates | null | undefined): State;
