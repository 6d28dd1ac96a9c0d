package usertable

import (
	"context"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Holder describes the oldest transaction, other than Freshet's own, that may
// have locked one of the tables or some of its rows. It returns "" if there is none.
func Holder(ctx context.Context, q db.Querier, tables ...*catalog.Table) (string, error) {
	names := make([]string, len(tables))
	for i, t := range tables {
		names[i] = t.SQL()
	}
	holders, err := db.Collect[string](ctx, q, `
		SELECT format('a transaction of process %s (%s)', a.pid, concat_ws(', ',
			'user ' || a.usename, nullif(a.application_name, ''), 'open since ' || date_trunc('second', a.xact_start)))
		FROM pg_locks l JOIN pg_stat_activity a USING (pid)
		WHERE l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
		  AND l.relation IN (SELECT to_regclass(name) FROM unnest($1::text[]) name)
		  AND l.granted AND l.mode <> 'AccessShareLock' AND a.usename IS NOT NULL AND a.application_name NOT LIKE 'freshet-%'
		ORDER BY a.xact_start NULLS FIRST LIMIT 1`, names)
	return strings.Join(holders, ""), err
}

// Locked returns those of the ids whose rows another transaction has locked, and locks the others.
func Locked(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) ([]string, error) {
	existing, err := ReadColumns(ctx, tx, t, ids, nil, NoLock)
	if err != nil {
		return nil, err
	}
	free, err := ReadColumns(ctx, tx, t, ids, nil, " FOR NO KEY UPDATE OF t SKIP LOCKED")
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return existing[id] == nil || free[id] != nil }), err
}
