package syncmeta

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// What a comparison of the mirror with its source needs.

// Origin says where a ref's own fields came from.
type Origin struct {
	State State
	// LoadedAt is when a request last gave the record itself, whatever passes have
	// renewed it since. GottenAt is the same for get and collections. Either may be zero.
	LoadedAt, GottenAt time.Time
}

// Listed reports whether the list gave the record last.
func (o Origin) Listed() bool { return o.LoadedAt.After(o.GottenAt) }

// Origins returns the origins of the refs that SyncMeta has, by id.
func Origins(ctx context.Context, q db.Querier, t *catalog.Table, ids []string) (map[string]Origin, error) {
	rows, _ := q.Query(ctx, `SELECT id, state, listed_at, synced[1] FROM `+refs(t)+` WHERE id = ANY ($1)`, ids)
	origins := make(map[string]Origin, len(ids))
	var id string
	var state int16
	var loaded, gotten *time.Time
	_, err := pgx.ForEachRow(rows, []any{&id, &state, &loaded, &gotten}, func() error {
		origins[id] = Origin{State(state), *cmp.Or(loaded, &time.Time{}), *cmp.Or(gotten, &time.Time{})}
		return nil
	})
	return origins, err
}

// LiveIDsSQL returns a query for the ids of the live refs.
func LiveIDsSQL(t *catalog.Table) string { return `SELECT id FROM ` + refs(t) + ` WHERE ` + isLive }

// GottenIDsSQL is LiveIDsSQL for the refs that get or a collection has ever supplied.
func GottenIDsSQL(t *catalog.Table) string { return LiveIDsSQL(t) + ` AND synced[1] IS NOT NULL` }

// DistrustPages has every page of the entity's records asked for without a validator next time.
func DistrustPages(ctx context.Context, q db.Querier, t *catalog.Table) error {
	_, err := q.Exec(ctx, `DELETE FROM freshet.pages WHERE entity_id = $1`, t.ID)
	return err
}
