package store

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// keepOriginals stores the records as they came, if the source checks the base
// of a write: a column would respell the version that has to go back.
func (w *writer) keepOriginals(ctx context.Context, tx pgx.Tx, work []pending) error {
	if write := w.table.Entity.Write; write == nil || !write.ChecksBase || !w.own() {
		return nil
	}
	ids, validators, records := make([]string, len(work)), make([]string, len(work)), make([][]byte, len(work))
	for i, p := range work {
		if ids[i], validators[i] = p.ID, p.validator; !p.Deleted() {
			records[i] = p.JSON
		}
	}
	_, err := tx.Exec(ctx, `
		WITH answers AS (
			SELECT * FROM unnest($2::text[], $3::bytea[], $4::text[]) a(id, record, validator)
		), dropped AS (
			DELETE FROM freshet.originals WHERE entity_id = $1 AND id = ANY (ARRAY(SELECT id FROM answers WHERE record IS NULL))
		)
		INSERT INTO freshet.originals SELECT $1, * FROM answers WHERE record IS NOT NULL
		ON CONFLICT (entity_id, id) DO UPDATE SET record = excluded.record, validator = excluded.validator`,
		w.table.ID, ids, records, validators)
	return err
}
