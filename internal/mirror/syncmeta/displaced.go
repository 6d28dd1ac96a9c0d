package syncmeta

import (
	"context"
	"encoding/json"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// TakeDisplaced returns by id, and forgets, what columns of locked refs held
// before a change that the source was not told of. It may return other columns too.
func TakeDisplaced(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids, columns []string) (map[string]map[string]json.RawMessage, error) {
	rows, _ := tx.Query(ctx, `SELECT id, before FROM freshet.displaced WHERE entity_id = $1 AND id = ANY ($2)`, t.ID, ids)
	found := map[string]map[string]json.RawMessage{}
	var id string
	var before []byte
	_, err := pgx.ForEachRow(rows, []any{&id, &before}, func() error {
		var values map[string]json.RawMessage
		err := json.Unmarshal(before, &values)
		found[id] = values
		return err
	})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	batch := &pgx.Batch{}
	batch.Queue(`DELETE FROM freshet.displaced WHERE entity_id = $1 AND id = ANY ($2) AND before - $3::text[] = '{}'`, t.ID, ids, columns)
	batch.Queue(`UPDATE freshet.displaced SET before = before - $3::text[] WHERE entity_id = $1 AND id = ANY ($2) AND before ?| $3`, t.ID, ids, columns)
	return found, tx.SendBatch(ctx, batch).Close()
}

// ClearDisplaced has NULL come back in place of a column's values, which no longer have its type.
func ClearDisplaced(ctx context.Context, tx pgx.Tx, t *catalog.Table, column string) error {
	_, err := tx.Exec(ctx, `
		UPDATE freshet.displaced SET before = before || jsonb_build_object($2::text, NULL) WHERE entity_id = $1 AND before ? $2`, t.ID, column)
	return err
}
