package syncmeta

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// What changes that do not come from the source need: local edits and merged ones.

// Lock locks refs until tx ends. Whoever changes a row or its operations holds its ref, as the triggers do.
func Lock(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids ...string) error {
	_, err := tx.Exec(ctx, `SELECT FROM `+refs(t)+` WHERE id = ANY ($1) FOR NO KEY UPDATE`, ids)
	return err
}

// Reserve adds the ids that t lacks as deleted refs, so that they can be locked, and returns them.
func Reserve(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids ...string) ([]string, error) {
	return db.Collect[string](ctx, tx, `
		INSERT INTO `+refs(t)+` (id, state) SELECT unnest($1::text[]), `+deleted+` ON CONFLICT DO NOTHING RETURNING id`, ids)
}

// Forget undoes Reserve.
func Forget(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) error {
	_, err := tx.Exec(ctx, `DELETE FROM `+refs(t)+` WHERE id = ANY ($1)`, ids)
	return err
}

// Distrust locks refs, and has the source's next answers for them compared with the rows themselves.
func Distrust(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) error {
	_, err := tx.Exec(ctx, `UPDATE `+refs(t)+` SET hash = NULL, validators = NULL WHERE id = ANY ($1)`, ids)
	return err
}

// DistrustForPush is Distrust for the ids of a record whose edit was sent at the
// given time, and keeps the marks that were made since. It reports whether the
// source is known to have the record, and whether a load of it began meanwhile.
func DistrustForPush(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string, sent time.Time) (known, overlapped bool, err error) {
	err = tx.QueryRow(ctx, `
		WITH locked AS (
			UPDATE `+refs(t)+` SET hash = NULL, validators = NULL WHERE id = ANY ($2) RETURNING state, listed_at
		), kept AS (
			UPDATE freshet.marks SET at = clock_timestamp() WHERE entity_id = $1 AND `+isOwnOrGet+` AND id = ANY ($2) AND at >= $3
		)
		SELECT coalesce(bool_or(`+isLive+`), false), coalesce(bool_or(listed_at > $3), false) FROM locked`,
		t.ID, ids, sent).Scan(&known, &overlapped)
	return known, overlapped, err
}

// ForgetLocal drops a ref that was only ever local. If the source has a record
// of that id too, the ref stays and the record is loaded.
func ForgetLocal(ctx context.Context, tx pgx.Tx, t *catalog.Table, id string) error {
	_, err := tx.Exec(ctx, `SELECT freshet.mark_edited($1, id, NULL, false) FROM `+refs(t)+` WHERE id = $2 AND `+notDeleted, t.ID, id)
	if err != nil {
		return err
	}
	return ForgetDeleted(ctx, tx, t, []string{id})
}

// FollowRows makes refs live or deleted, as their rows have been made. Where
// there is a source it has the last word, so the live ones are loaded again.
func FollowRows(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string, alive []bool) error {
	_, err := tx.Exec(ctx, `
		WITH saved AS (
			INSERT INTO `+refs(t)+` AS r (id, state)
			SELECT id, CASE WHEN alive THEN `+live+` ELSE `+deleted+` END FROM unnest($2::text[], $3::boolean[]) k (id, alive)
			ON CONFLICT (id) DO UPDATE SET state = excluded.state WHERE r.state <> excluded.state
		)
		INSERT INTO freshet.live_counts AS c (entity_id, shard, refs)
		SELECT $1, pg_backend_pid() % 64,
		       cardinality(array_positions($3, true)) - (SELECT count(*) FROM `+refs(t)+` WHERE id = ANY ($2) AND state + 0 = `+live+`)
		ON CONFLICT (entity_id, shard) DO UPDATE SET refs = c.refs + excluded.refs`, t.ID, ids, alive)
	if err != nil || t.Source.Local {
		return err
	}
	_, err = tx.Exec(ctx, `SELECT freshet.mark_edited($1, id, NULL, true) FROM unnest($2::text[], $3::boolean[]) k (id, alive) WHERE alive`, t.ID, ids, alive)
	return err
}
