package outbox

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// foreignKey is one of a user's that refers to a mirror table.
type foreignKey struct {
	Table    string // quoted
	From, To []string
}

func foreignKeysTo(ctx context.Context, tx pgx.Tx, t *catalog.Table) ([]foreignKey, error) {
	rows, _ := tx.Query(ctx, `
		SELECT conrelid::regclass::text,
		       ARRAY(SELECT attname::text FROM unnest(conkey) WITH ORDINALITY k (number, n)
		             JOIN pg_attribute ON attrelid = conrelid AND attnum = k.number ORDER BY n),
		       ARRAY(SELECT attname::text FROM unnest(confkey) WITH ORDINALITY k (number, n)
		             JOIN pg_attribute ON attrelid = confrelid AND attnum = k.number ORDER BY n)
		FROM pg_constraint WHERE contype = 'f' AND confrelid = $1::text::regclass AND conparentid = 0`, t.SQL())
	return pgx.CollectRows(rows, pgx.RowToStructByPos[foreignKey])
}

// mergeRows leaves one of a record's two rows, with what users have attached to
// the row old: their own columns, and the rows that refer to it. It reports
// whether the row that is left is id.
func mergeRows(ctx context.Context, tx pgx.Tx, t *catalog.Table, old, id string) (bool, error) {
	keys, err := foreignKeysTo(ctx, tx, t)
	if err != nil {
		return false, err
	}
	isKey := func(name string) bool {
		i, ok := t.ColumnNamed(name)
		return ok && t.Columns[i].KeyPart > 0
	}
	if slices.ContainsFunc(keys, func(k foreignKey) bool { return !slices.ContainsFunc(k.To, isKey) }) {
		// What refers to a row by another column than its id can stay only if that row does.
		_, err := tx.Exec(ctx, `DELETE FROM `+t.SQL()+` WHERE `+keyEquals(t, 1, " AND "), t.SplitID(id))
		return false, err
	}
	isOld, isNew := keyEquals(t, 1, " AND "), keyEquals(t, 2, " AND ")
	for _, k := range keys {
		_, err := tx.Exec(ctx, fmt.Sprintf(`UPDATE %[1]s SET (%[2]s) = (SELECT %[3]s FROM %[4]s WHERE %[6]s) WHERE (%[2]s) = (SELECT %[3]s FROM %[4]s WHERE %[5]s)`,
			k.Table, quoteAll(k.From), quoteAll(k.To), t.SQL(), isOld, isNew), t.SplitID(old), t.SplitID(id))
		if err != nil {
			return false, err
		}
	}
	own, err := db.Collect[string](ctx, tx, `
		SELECT attname::text FROM pg_attribute
		WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = '' AND attidentity <> 'a'`, t.SQL())
	if err != nil {
		return false, err
	}
	own = slices.DeleteFunc(own, func(name string) bool { _, mirrored := t.ColumnNamed(name); return mirrored })
	remove := `DELETE FROM ` + t.SQL() + ` WHERE ` + isOld
	if len(own) == 0 {
		_, err = tx.Exec(ctx, remove, t.SplitID(old))
		return true, err
	}
	sets := make([]string, len(own))
	for i, name := range own {
		sets[i] = fmt.Sprintf("%[1]s = coalesce(removed.%[1]s, t.%[1]s)", db.Quote(name))
	}
	_, err = tx.Exec(ctx, `
		WITH removed AS (`+remove+` RETURNING `+quoteAll(own)+`)
		UPDATE `+t.SQL()+` t SET `+strings.Join(sets, ", ")+` FROM removed WHERE `+isNew, t.SplitID(old), t.SplitID(id))
	return true, err
}

func quoteAll(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = db.Quote(name)
	}
	return strings.Join(quoted, ", ")
}
