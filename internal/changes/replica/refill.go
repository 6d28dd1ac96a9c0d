package replica

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

// A table that is dropped comes back empty, and other DDL loses values too. No source fills a local one, and its
// stamps would turn away the changes that it once had, so an exchange notices it
// and reads the storage again.

// The marks of a table.
const (
	filled  = "filled"
	emptied = "emptied"
)

func tableMark(entity int32) string { return fmt.Sprint("table ", entity) }

// filledMark says that a generation of a table has had rows.
func filledMark(t *catalog.Table) string {
	if t.Generation == 0 {
		return filled
	}
	return fmt.Sprint(filled, " ", t.Generation)
}

// droppedTables returns the entities of a local source that have lost rows or values.
func (x *exchange) droppedTables(ctx context.Context) (dropped []int32, err error) {
	if !x.source.Local || len(x.source.Entities) == 0 {
		return nil, nil
	}
	if x.follower {
		_, _ = x.schema.Apply(ctx, x.name) // follow reports a failure
	} else if err := x.mend(ctx); err != nil {
		return nil, err
	}
	known := marks{x.pool, x.name}
	for _, e := range x.source.Entities {
		t, err := x.catalog.TableIn(ctx, x.pool, x.source, e.Name)
		if errors.Is(err, catalog.ErrNotApplied) {
			continue
		} else if err != nil {
			return nil, err
		}
		first, err := syncmeta.NextIDs(ctx, x.pool, t, "", 1)
		if err != nil {
			return nil, err
		}
		var mark string
		hasRefs := len(first) > 0
		err = x.pool.QueryRow(ctx, `
			SELECT coalesce((SELECT value FROM freshet.replica_marks WHERE key = $1 AND source = $2), '')`, tableMark(t.ID), x.name).Scan(&mark)
		switch {
		case err != nil:
		case mark == "" && hasRefs:
			err = known.Set(ctx, map[string]string{tableMark(t.ID): filledMark(t)})
		case mark != "" && (mark != filledMark(t) || !hasRefs):
			dropped = append(dropped, t.ID)
			err = known.Set(ctx, map[string]string{tableMark(t.ID): emptied})
		}
		if err != nil {
			return nil, err
		}
	}
	return dropped, nil
}

func (x *exchange) mend(ctx context.Context) error {
	warnings, err := x.schema.Mend(ctx, x.name)
	x.result.Warnings = x.result.Warnings.With(warnings...)
	return err
}

// forgetTables makes every file new again, and every change to these entities.
func (x *exchange) forgetTables(ctx context.Context, entities []int32) error {
	// Under another id, the site reads its own files as it does the others'.
	if err := x.renewAuthor(ctx, "this site fills a dropped table again"); err != nil {
		return err
	}
	return x.stampTx(ctx, func(tx pgx.Tx) error {
		batch := &pgx.Batch{}
		batch.Queue(`DELETE FROM freshet.replica_stamps WHERE entity_id = ANY ($1)`, entities)
		batch.Queue(`DELETE FROM freshet.replica_marks WHERE source = $1 AND (key LIKE '%/%' OR value = $2 OR key = $3)`,
			x.name, emptied, triedWith)
		return tx.SendBatch(ctx, batch).Close()
	})
}
