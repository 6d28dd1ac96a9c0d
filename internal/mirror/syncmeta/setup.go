package syncmeta

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Create makes the SyncMeta of a new entity.
func Create(ctx context.Context, tx pgx.Tx, entity int32) error {
	// Half of each page stays free so that a scan's new sync times are written
	// in place. Attaching, unlike CREATE ... PARTITION OF, waits for no reader.
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		CREATE TABLE %[1]s (LIKE freshet.refs, PRIMARY KEY (id)) WITH (fillfactor = 50);
		ALTER TABLE %[1]s ALTER entity_id SET DEFAULT %[2]d;
		CREATE INDEX ON %[1]s (id) WHERE `+isWanted+`;
		ALTER TABLE freshet.refs ATTACH PARTITION %[1]s FOR VALUES IN (%[2]d);
		INSERT INTO freshet.lists (entity_id) VALUES (%[2]d)`, partition(entity), entity))
	return err
}

// Reset forgets all that was synced.
func Reset(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		DELETE FROM %[1]s;
		DELETE FROM freshet.live_counts WHERE entity_id = %[2]d;
		DELETE FROM freshet.doubts WHERE entity_id = %[2]d;
		DELETE FROM freshet.deletion_bases WHERE entity_id = %[2]d;
		DELETE FROM freshet.pages WHERE entity_id = %[2]d;
		DELETE FROM freshet.lists WHERE entity_id = %[2]d;
		INSERT INTO freshet.lists (entity_id) VALUES (%[2]d)`, refs(t), t.ID))
	return err
}

// IndexSlot gives a slot the index that finds its expired refs, if it needs one.
func IndexSlot(ctx context.Context, tx pgx.Tx, t *catalog.Table, slot catalog.Slot) error {
	index := fmt.Sprintf("refs_%d_slot_%d", t.ID, slot.Number)
	sql := `DROP INDEX IF EXISTS freshet.` + index
	// A list's expiry is known from its last pass, and an index would slow every scan.
	if slot.Active && (slot.Number > catalog.GetSlot || slot.Number == catalog.OwnSlot && t.Entity.List == nil && t.Entity.Get != nil) {
		sql = fmt.Sprintf(`CREATE INDEX IF NOT EXISTS %s ON %s (%s) WHERE `+isLive, index, refs(t), ageSQL(slot.Number))
	}
	_, err := tx.Exec(ctx, sql)
	return err
}
