package syncmeta

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Want adds the ids that t lacks as refs that were never synced, and returns
// them. Where only a list can load them, synced[1] keeps when, so that a later
// pass can tell that they do not exist.
func Want(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) ([]string, error) {
	slices.Sort(ids)
	return db.Collect[string](ctx, tx, `
		INSERT INTO `+refs(t)+` (id, state, synced)
		SELECT id, `+wanted+`, CASE WHEN $2 THEN ARRAY[clock_timestamp()] END FROM unnest($1::text[]) u(id)
		WHERE NOT EXISTS (SELECT FROM `+refs(t)+` r WHERE r.id = u.id)
		ON CONFLICT DO NOTHING
		RETURNING id`, slices.Compact(ids), t.Entity.Get == nil)
}

// Loaded returns those of the ids that some load has answered for; with byList,
// only those that the list did last.
func Loaded(ctx context.Context, q db.Querier, t *catalog.Table, ids []string, byList bool) ([]string, error) {
	sql := `SELECT id FROM ` + refs(t) + ` WHERE id = ANY ($1) AND NOT ` + isWanted
	if byList {
		sql += ` AND synced[1] IS DISTINCT FROM listed_at`
	}
	return db.Collect[string](ctx, q, sql, ids)
}

// Intact returns those of the ids whose rows hold all of the last record that the source gave, and are not invalidated.
func Intact(ctx context.Context, q db.Querier, t *catalog.Table, ids []string) ([]string, error) {
	return db.Collect[string](ctx, q, `
		SELECT id FROM `+refs(t)+` WHERE id = ANY ($1) AND hash IS NOT NULL AND listed_at >= $2
		EXCEPT
		SELECT id FROM freshet.marks WHERE entity_id = $3 AND `+isOwn+` AND id = ANY ($1)`, ids, t.Since(catalog.OwnSlot), t.ID)
}

// Unlist notes that the list may not cover the refs, so that they go by their
// own sync times until it gives them again.
func Unlist(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) error {
	if len(ids) == 0 {
		return nil
	}
	_, err := tx.Exec(ctx, `UPDATE `+refs(t)+` SET unlisted = true WHERE id = ANY ($1) AND unlisted IS NULL`, ids)
	return err
}

// CountUnlisted counts the live refs that no pass renews.
func CountUnlisted(ctx context.Context, q db.Querier, t *catalog.Table) (count int64, err error) {
	err = q.QueryRow(ctx, `SELECT count(*) FROM `+refs(t)+` WHERE unlisted AND `+isLive).Scan(&count)
	return count, err
}

// OtherLive returns up to 2n live refs beside the given ones, from both ends of the key order in turn.
func OtherLive(ctx context.Context, q db.Querier, t *catalog.Table, except []string, n int) ([]string, error) {
	end := func(order string) string {
		return `(SELECT id, row_number() OVER (ORDER BY id ` + order + `) AS place FROM ` + refs(t) + `
			WHERE ` + isLive + ` AND id <> ALL ($1) ORDER BY id ` + order + ` LIMIT $2)`
	}
	return db.Collect[string](ctx, q, `SELECT id FROM (`+end("ASC")+` UNION `+end("DESC")+`) ends GROUP BY id ORDER BY min(place), id DESC`, except, n)
}

// LiveAmong returns those of the ids that are live.
func LiveAmong(ctx context.Context, q db.Querier, t *catalog.Table, ids []string) ([]string, error) {
	return db.Collect[string](ctx, q, `SELECT id FROM `+refs(t)+` WHERE id = ANY ($1) AND `+isLive, ids)
}

// IsLiveSQL returns the condition that the ref is live whose id is the given expression.
func IsLiveSQL(t *catalog.Table, id string) string {
	return `(SELECT state FROM ` + refs(t) + ` WHERE id = ` + id + ` COLLATE "C") = ` + live
}

// NextIDs returns the ids of the refs that follow after, in key order, whatever their state.
func NextIDs(ctx context.Context, q db.Querier, t *catalog.Table, after string, limit int) ([]string, error) {
	return db.Collect[string](ctx, q, `SELECT id FROM `+refs(t)+` WHERE id > $1 ORDER BY id LIMIT $2`, after, limit)
}

// LockUndeleted locks and returns those of the refs that are not deleted.
func LockUndeleted(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) ([]string, error) {
	return db.Collect[string](ctx, tx, `SELECT id FROM `+refs(t)+` WHERE id = ANY ($1) AND `+notDeleted+` ORDER BY id FOR UPDATE`, ids)
}

// Locked returns those of the refs that another transaction has locked, and locks the others.
func Locked(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) ([]string, error) {
	return db.Collect[string](ctx, tx, `
		WITH free AS (SELECT id FROM `+refs(t)+` WHERE id = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED)
		SELECT id FROM `+refs(t)+` WHERE id = ANY ($1) EXCEPT SELECT id FROM free`, ids)
}

// Retire has locked refs count as deleted although their rows stay, and drops what was owed for them.
func Retire(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) error {
	wereLive, err := LiveAmong(ctx, tx, t, ids)
	if err != nil {
		return err
	}
	batch := &pgx.Batch{}
	batch.Queue(`UPDATE `+refs(t)+` SET `+isDeleted+`, hash = NULL, synced = ARRAY[synced[1]], validators = NULL WHERE id = ANY ($1)`, ids)
	batch.Queue(`DELETE FROM freshet.marks WHERE entity_id = $1 AND id = ANY ($2)`, t.ID, ids)
	batch.Queue(`DELETE FROM freshet.failures WHERE entity_id = $1 AND id = ANY ($2)`, t.ID, ids)
	QueueLiveCount(batch, t, -int64(len(wereLive)))
	return tx.SendBatch(ctx, batch).Close()
}

// ForgetUnloadable removes the wanted refs that could not be loaded.
func ForgetUnloadable(ctx context.Context, q db.Querier, t *catalog.Table) error {
	_, err := q.Exec(ctx, `
		WITH forgotten AS (
			DELETE FROM `+refs(t)+` WHERE `+isWanted+` AND id IN (SELECT id FROM freshet.failures WHERE entity_id = $1)
			RETURNING id)
		DELETE FROM freshet.failures WHERE entity_id = $1 AND id IN (SELECT id FROM forgotten)`, t.ID)
	return err
}

// DeadRows returns, in key order, the next ids of rows that are deleted or that no source ever supplied.
func DeadRows(ctx context.Context, q db.Querier, t *catalog.Table, after string, limit int) ([]string, error) {
	return db.Collect[string](ctx, q, fmt.Sprintf(`
		SELECT id FROM (SELECT %s COLLATE "C" AS id, _deleted_at FROM %s t) t
		WHERE id > $1 AND (_deleted_at IS NOT NULL OR NOT EXISTS (SELECT FROM %s r WHERE r.id = t.id))
		ORDER BY id LIMIT $2`, t.IDSQL("t"), t.SQL(), refs(t)), after, limit)
}

// ForgetDeleted removes those of the refs that are deleted.
func ForgetDeleted(ctx context.Context, q db.Querier, t *catalog.Table, ids []string) error {
	_, err := q.Exec(ctx, `DELETE FROM `+refs(t)+` WHERE id = ANY ($1) AND `+isDeleted, ids)
	return err
}
