package syncmeta

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Loss says more about a table whose rows are no longer those that SyncMeta describes.
type Loss struct {
	// Key says that its id has other parts, so that the old refs mean nothing.
	Key bool
	// Orphans says that a ref may count as deleted although its row is not.
	Orphans bool
	// Tombstones says that it has lost the values of _deleted_at.
	Tombstones bool
}

// StartOver makes the refs those of the rows that the table has now, all of them
// never synced. A ref that has lost its row is kept, by which the triggers tell
// a row that is put back from a new one. tx has to keep out the table's editors.
func StartOver(ctx context.Context, tx pgx.Tx, t *catalog.Table, loss Loss) error {
	id, local := t.IDSQL("t")+` COLLATE "C"`, t.Source.Local
	noRow := `NOT EXISTS (SELECT FROM ` + t.SQL() + ` t WHERE ` + id + ` = r.id)`
	unedited := fmt.Sprintf(`NOT EXISTS (SELECT FROM freshet.outbox o WHERE o.entity_id = %d AND o.record_id = %s)`, t.ID, id)
	batch := &pgx.Batch{}
	if local && loss.Tombstones || !local && !loss.Orphans {
		batch.Queue(`
			UPDATE `+t.SQL()+` t SET _deleted_at = coalesce(r.listed_at, statement_timestamp()) FROM `+refs(t)+` r
			WHERE r.id = `+id+` AND r.`+isDeleted+` AND ($1 OR r.listed_at IS NOT NULL) AND t._deleted_at IS NULL AND `+unedited, local)
	}
	// A local table's changes would reach other sites, and their sources, as edits. It is refilled instead.
	if !local {
		batch.Queue(`UPDATE ` + t.SQL() + ` t SET _deleted_locally_at = NULL WHERE t._deleted_locally_at IS NOT NULL AND ` + unedited)
		queueLog(batch, t, `
			SELECT jsonb_build_array(r.id, false, jsonb_build_object('_deleted_at', statement_timestamp())) FROM `+refs(t)+` r
			WHERE (r.`+isLive+` OR $3 AND r.`+isDeleted+`) AND `+noRow, loss.Orphans)
		queueDistrust(batch, t, nil)
	}

	switch {
	case local || loss.Key:
		batch.Queue(`DELETE FROM ` + refs(t))
	case t.Entity.Get == nil:
		batch.Queue(`UPDATE ` + refs(t) + ` r SET ` + isDeleted + ` WHERE ` + isLive + ` AND ` + noRow)
	case t.Entity.List != nil: // what only get has supplied stays live, or nothing would ask for it
		batch.Queue(`UPDATE ` + refs(t) + ` r SET ` + isDeleted + ` WHERE ` + isLive + ` AND unlisted IS NOT TRUE AND ` + lastListed + ` AND ` + noRow)
	}
	batch.Queue(`
		INSERT INTO `+refs(t)+` AS r (id, state)
		SELECT `+id+`, CASE WHEN t._deleted_at IS NULL AND NOT $1 THEN `+live+` ELSE `+deleted+` END FROM `+t.SQL()+` t WHERE `+unedited+`
		ON CONFLICT (id) DO UPDATE SET state = excluded.state WHERE excluded.`+isLive+` AND r.state <> excluded.state`, loss.Orphans)
	batch.Queue(`UPDATE ` + refs(t) + ` SET hash = NULL, validators = NULL WHERE ` + isDeleted)
	batch.Queue(`UPDATE ` + refs(t) + ` r SET listed_at = NULL, synced = NULL, hash = NULL, validators = NULL WHERE ` + notDeleted + ` OR ` + noRow)

	tables := []string{"live_counts", "doubts", "deletion_bases", "pages", "lists"}
	if loss.Key {
		tables = append(tables, "marks", "failures", "displaced")
	}
	for _, table := range tables {
		batch.Queue(`DELETE FROM freshet.`+table+` WHERE entity_id = $1`, t.ID)
	}
	batch.Queue(`INSERT INTO freshet.lists (entity_id) VALUES ($1)`, t.ID)
	batch.Queue(`INSERT INTO freshet.live_counts SELECT $1, 0, count(*) FROM `+refs(t)+` WHERE `+isLive, t.ID)
	return execEach(ctx, tx, batch)
}

// DistrustColumns is StartOver for some columns, whose fields the caller makes stale.
func DistrustColumns(ctx context.Context, tx pgx.Tx, t *catalog.Table, columns []string) error {
	batch := &pgx.Batch{}
	if !t.Source.Local {
		queueDistrust(batch, t, columns)
		batch.Queue(`UPDATE `+refs(t)+` SET hash = NULL WHERE id IN (SELECT id FROM freshet.displaced WHERE entity_id = $1)`, t.ID)
	}
	return execEach(ctx, tx, batch)
}

// execEach runs statements without keeping their plans, which are for a table that has just been altered.
func execEach(ctx context.Context, tx pgx.Tx, batch *pgx.Batch) error {
	for _, q := range batch.QueuedQueries {
		if _, err := tx.Exec(ctx, q.SQL, append([]any{pgx.QueryExecModeDescribeExec}, q.Arguments...)...); err != nil {
			return err
		}
	}
	return nil
}

// queueDistrust logs what the columns hold now, or with nil all of them, since the
// next load logs only how it differs. What that load does not supply is cleared.
func queueDistrust(batch *pgx.Batch, t *catalog.Table, columns []string) {
	var logged, supplied, cleared, byGet []string
	for _, f := range t.Columns {
		if columns != nil && !slices.Contains(columns, f.Column) {
			continue
		}
		if logged = append(logged, f.Column); f.Slot != catalog.NoSlot && f.KeyPart == 0 {
			supplied = append(supplied, f.Column)
			cleared = append(cleared, fmt.Sprintf(`%[1]s = CASE WHEN ($2::text[])[%d] = ANY (created.edited) THEN t.%[1]s END`, f.SQL(), len(supplied)))
		}
		if f.GetOnly() {
			byGet = append(byGet, f.Column)
		}
	}
	if len(cleared) > 0 { // a row that waits to be created holds only what its edits have given it
		batch.Queue(`
			UPDATE `+t.SQL()+` t SET `+strings.Join(cleared, ", ")+`
			FROM (SELECT o.record_id, array_agg(k.name) AS edited FROM freshet.outbox o LEFT JOIN jsonb_object_keys(o.changes) k (name) ON true
			      WHERE o.entity_id = $1 GROUP BY o.record_id HAVING bool_or(o.kind = 'create')) created
			WHERE created.record_id = `+t.IDSQL("t")+` COLLATE "C"`, t.ID, supplied)
	}
	queueLog(batch, t, `
		SELECT jsonb_build_array(`+t.IDSQL("t")+`, $3::boolean, (SELECT jsonb_object_agg(j.key, j.value) FROM jsonb_each(to_jsonb(t.*)) j WHERE j.key = ANY ($4)))
		FROM `+t.SQL()+` t`, columns == nil, logged)
	batch.Queue(`
		INSERT INTO freshet.displaced AS d
		SELECT $1, `+t.IDSQL("t")+`, filled.nulls FROM `+t.SQL()+` t,
		LATERAL (SELECT jsonb_object_agg(j.key, NULL) AS nulls FROM jsonb_each(to_jsonb(t.*)) j WHERE j.key = ANY ($2) AND j.value <> 'null') filled
		WHERE filled.nulls IS NOT NULL
		ON CONFLICT (entity_id, id) DO UPDATE SET before = d.before || excluded.before`, t.ID, supplied)
	if len(byGet) > 0 { // no pass of the list brings these back
		batch.Queue(`SELECT freshet.mark_edited($1, id, $2, true) FROM `+refs(t)+` WHERE `+isLive+` AND synced[1] IS NOT NULL`, t.ID, byGet)
	}
}

// queueLog adds the changes that a query selects to the change log. Its parameters start at $3.
func queueLog(batch *pgx.Batch, t *catalog.Table, changes string, args ...any) {
	batch.Queue(`
		SELECT freshet.append_changes($1, $2, count(*)::integer, jsonb_agg(change)::text)
		FROM (SELECT change, row_number() OVER () / 1000 AS entry FROM (`+changes+`) c (change)) numbered
		GROUP BY entry`, append([]any{t.Source.Name, t.Entity.Name}, args...)...)
}
