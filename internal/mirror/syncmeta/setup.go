package syncmeta

import (
	"context"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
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

// Parent is the table that Drop locks against all readers.
const Parent = "freshet.refs"

// Drop removes what of an entity's SyncMeta does not go with its row in the catalog.
func Drop(ctx context.Context, tx pgx.Tx, entity int32) error {
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		DROP TABLE IF EXISTS %[1]s;
		DELETE FROM freshet.live_counts WHERE entity_id = %[2]d;
		DELETE FROM freshet.marks WHERE entity_id = %[2]d;
		DELETE FROM freshet.failures WHERE entity_id = %[2]d;
		DELETE FROM freshet.displaced WHERE entity_id = %[2]d`, partition(entity), entity))
	return err
}

// Prune removes what nothing else would: the pages of collections that have gone
// unused, displaced values without a ref, and lapses that repeat another.
func Prune(ctx context.Context, q db.Querier) error {
	_, err := q.Exec(ctx, `
		DELETE FROM freshet.pages p
		WHERE get_byte(key, 0) = `+strconv.Itoa(collectionPage)+` AND used_at < statement_timestamp() - greatest(interval '7 days', (
			SELECT 2 * max(ttl) FROM freshet.loaders WHERE active AND members_table IS NOT NULL));
		DELETE FROM freshet.displaced d
		WHERE before = '{}' OR NOT EXISTS (SELECT FROM freshet.refs WHERE entity_id = d.entity_id AND id = d.id);
		DELETE FROM freshet.lapses l
		WHERE EXISTS (SELECT FROM freshet.lapses WHERE (entity_id, slot, logged) = (l.entity_id, l.slot, l.logged) AND xid > l.xid)`)
	return err
}

// AwaitingColumns returns, by entity, the loaders that have a DoubtColumns.
func AwaitingColumns(ctx context.Context, q db.Querier, source string) (byEntity map[string][]string, err error) {
	err = q.QueryRow(ctx, `
		SELECT json_object_agg(name, loaders) FROM (
			SELECT e.name, array_agg(d.loader) AS loaders FROM freshet.doubts d JOIN freshet.entities e ON e.id = d.entity_id
			WHERE e.source = $1 AND d.kind = $2 GROUP BY e.name) waiting`, source, string(DoubtColumns)).Scan(&byEntity)
	return byEntity, err
}

// MarkRescued has get asked again for the rows with rescued values that it has supplied, which a list may never give.
func MarkRescued(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	if t.Entity.Get == nil || t.Entity.List == nil {
		return nil
	}
	_, err := tx.Exec(ctx, `
		INSERT INTO freshet.marks (entity_id, slot, id, bulk)
		SELECT $1, $2, r.id, true FROM `+t.SQL()+` t JOIN `+refs(t)+` r ON r.id = `+t.IDSQL("t")+` COLLATE "C"
		WHERE t._rescued IS NOT NULL AND r.`+isLive+` AND r.synced[1] IS NOT NULL
		ON CONFLICT DO NOTHING`, t.ID, int16(catalog.GetSlot))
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
