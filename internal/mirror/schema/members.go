package schema

import (
	"context"
	"fmt"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// createMembers makes a collection's table if it is missing, and then has the collection loaded again.
func (a *alteration) createMembers(ctx context.Context, t *catalog.Table, slot *catalog.Slot, now time.Time) (err error) {
	if slot.Members == "" {
		if slot.Members, err = a.freeTable(ctx, t.Entity, t.Name+"_"+slot.Name); err != nil {
			return err
		}
	}
	table := db.Quote(a.source.Name, slot.Members)
	var exists bool
	if err := a.tx.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL`, table).Scan(&exists); err != nil || exists {
		return err
	}
	slot.Since = &now
	return a.exec(ctx, fmt.Sprintf(`
		CREATE TABLE %[1]s (parent_id text, child_id text, PRIMARY KEY (parent_id, child_id));
		CREATE INDEX ON %[1]s (child_id)`, table))
}

// alignMembers gives each column of the tables of members the type of the key
// that it refers to, so that they join without a cast: bigint or text.
func (a *alteration) alignMembers(ctx context.Context) error {
	for _, e := range a.source.Entities {
		for _, c := range e.Collections {
			for name, entity := range map[string]string{"parent_id": e.Name, "child_id": c.Entity} {
				changes, err := db.Collect[[]string](ctx, a.tx, `
					SELECT ARRAY[l.members_table, needed.type]
					FROM freshet.entities e
					JOIN freshet.loaders l ON l.entity_id = e.id AND l.name = $3
					JOIN pg_attribute a ON a.attname = $4 AND a.attrelid = to_regclass(quote_ident(e.source) || '.' || quote_ident(l.members_table))
					CROSS JOIN (
						SELECT CASE WHEN count(*) = 1 AND min(f.type) = 'integer' THEN 'integer' ELSE 'text' END AS type
						FROM freshet.fields f JOIN freshet.entities k ON k.id = f.entity_id
						WHERE k.source = $1 AND k.name = $5 AND f.key_part > 0) needed
					WHERE e.source = $1 AND e.name = $2 AND (needed.type = 'integer') <> (a.atttypid = 'bigint'::regtype)`,
					a.source.Name, e.Name, c.Name, name, entity)
				if err != nil {
					return err
				}
				for _, change := range changes {
					// If a view rules it out the column keeps its type, which package members goes by.
					if _, err := a.retype(ctx, db.Quote(a.source.Name, change[0]), name, loaders.Type(change[1]), name); err != nil {
						return err
					}
				}
			}
		}
	}
	return nil
}
