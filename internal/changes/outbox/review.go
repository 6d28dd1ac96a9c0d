package outbox

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// reviewAll reviews every source. What fails is left for the next time.
func (o *Outbox) reviewAll(ctx context.Context) {
	names, err := db.Collect[string](ctx, o.pool, `
		SELECT DISTINCT source FROM freshet.entities e
		WHERE source = ANY ($1) AND EXISTS (SELECT FROM freshet.ignored_edits WHERE entity_id = e.id)`, o.catalog.SourceNames())
	for i := 0; i < len(names) && err == nil; i++ {
		var source *loaders.Source
		if source, err = o.catalog.Source(ctx, names[i]); err == nil {
			err = db.Tx(ctx, o.pool, func(tx pgx.Tx) error { return review(ctx, tx, source) })
		}
	}
	if err != nil && ctx.Err() == nil {
		o.log.Warn("could not compare pushed edits with their rows", "error", err)
	}
}

// review compares the edits that their source has not been seen to take with what
// loads have brought since. One that it has after all is forgotten, and one
// about which it had said nothing may turn out to be ignored.
func review(ctx context.Context, tx pgx.Tx, source *loaders.Source) error {
	entities, err := db.Collect[string](ctx, tx, `
		SELECT name FROM freshet.entities e
		WHERE source = $1 AND name = ANY ($2) AND EXISTS (SELECT FROM freshet.ignored_edits WHERE entity_id = e.id)`, source.Name, writable(source))
	if err != nil {
		return err
	}
	for _, entity := range entities {
		// A table that cannot be read is for a sync to mend, which must not fail here.
		err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
			t, err := catalog.Read(ctx, tx, source, source.Entity(entity))
			if err != nil {
				return err
			}
			return reviewTable(ctx, tx, t)
		})
		if err != nil && !lacksTable(err) {
			return err
		}
	}
	return nil
}

func reviewTable(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	type doubted struct {
		ID, RecordID  string
		Kind          loaders.OperationKind
		Changes, Kept usertable.Values
		Told          bool
	}
	rows, _ := tx.Query(ctx, `
		SELECT id::text, record_id, kind, changes, kept, ignored_at IS NOT NULL FROM freshet.ignored_edits i
		WHERE entity_id = $1
		  AND NOT EXISTS (SELECT FROM freshet.outbox WHERE entity_id = $1 AND record_id = i.record_id)
		  AND NOT EXISTS (SELECT FROM freshet.field_freshness
		                  WHERE source = $2 AND entity = $3 AND id = i.record_id AND invalidated AND i.changes ? field OFFSET 0)`, t.ID, t.Source.Name, t.Entity.Name)
	edits, err := pgx.CollectRows(rows, pgx.RowToStructByPos[doubted])
	if err != nil || len(edits) == 0 {
		return err
	}
	ids := make([]string, len(edits))
	for i, e := range edits {
		ids[i] = e.RecordID
	}
	loaded, err := usertable.Read(ctx, tx, t, ids, usertable.NoLock)
	if err != nil {
		return err
	}
	batch := &pgx.Batch{}
	var settled []string
	for _, e := range edits {
		row := loaded[e.RecordID]
		changes, kept := usertable.Values{}, usertable.Values{}
		for _, f := range t.Fields() {
			if sent := e.Changes[f.Column]; sent != nil && ignores(e.Kind, f, e.Kept[f.Column], sent, row[f.Column]) {
				changes[f.Column], kept[f.Column] = sent, orNull(row[f.Column])
			}
		}
		switch {
		case e.Told:
			if row != nil && (isDeleted(row) || e.Kind != loaders.Delete && holds(t, row, e.Changes)) {
				settled = append(settled, e.ID)
			}
		case row == nil || isDeleted(row) || len(changes) == 0:
			settled = append(settled, e.ID)
		default:
			batch.Queue(`
				UPDATE freshet.ignored_edits SET changes = $2, kept = $3, reason = $4, ignored_at = clock_timestamp()
				WHERE id = (SELECT id FROM freshet.ignored_edits WHERE id = $1::text::uuid AND changes = $5 FOR UPDATE SKIP LOCKED)`,
				e.ID, changes, kept, notTaken(changes), e.Changes)
		}
	}
	batch.Queue(`
		DELETE FROM freshet.ignored_edits
		WHERE id IN (SELECT id FROM freshet.ignored_edits WHERE id = ANY ($1::text[]::uuid[]) FOR UPDATE SKIP LOCKED)`, settled)
	return tx.SendBatch(ctx, batch).Close()
}
