package replica

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// A parent's members travel as a change of the parent with one field: this
// prefix and the collection's name, holding a JSON array of the children's ids.
// dimple_db passes over a field that is no column, but not over an unknown table.
const membersPrefix = "_members."

// collection is a table of members at the site that owns the API.
type collection struct {
	collectionSchema
	entity     int32
	entityName string
	watched    bool
	// generation is that of the entity, and published the one whose members were last noted.
	generation, published string
}

func readCollections(ctx context.Context, q db.Querier, source string) ([]collection, error) {
	rows, _ := q.Query(ctx, `
		SELECT e.id, e.name, l.name, l.members_table,
		       CASE p.atttypid WHEN 'bigint'::regtype THEN 'integer' ELSE 'text' END,
		       CASE c.atttypid WHEN 'bigint'::regtype THEN 'integer' ELSE 'text' END,
		       EXISTS (SELECT FROM pg_trigger WHERE tgrelid = p.attrelid AND tgname = 'freshet_members_insert'),
		       e.generation::text,
		       coalesce((SELECT value FROM freshet.replica_marks WHERE source = $1 AND key = 'members ' || e.id || ' ' || md5(l.name)), '0')
		FROM freshet.entities e
		JOIN freshet.loaders l ON l.entity_id = e.id AND l.members_table IS NOT NULL
		JOIN pg_attribute p ON p.attname = 'parent_id' AND p.attrelid = to_regclass(quote_ident(e.source) || '.' || quote_ident(l.members_table))
		JOIN pg_attribute c ON c.attname = 'child_id' AND c.attrelid = p.attrelid
		WHERE e.source = $1 ORDER BY e.id, l.slot`, source)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (c collection, err error) {
		err = row.Scan(&c.entity, &c.entityName, &c.Name, &c.Table, &c.Parent, &c.Child, &c.watched, &c.generation, &c.published)
		return c, err
	})
}

var memberTriggers = map[string]string{"insert": "NEW", "delete": "OLD"}

// watchMembers puts triggers on the tables of members that have none, and notes
// their parents; with all, the parents of every table. Where a table may have lost
// members unseen, it notes the parents that have none too.
func (x *exchange) watchMembers(ctx context.Context, all bool) error {
	collections, err := readCollections(ctx, x.pool, x.name)
	if err != nil {
		return err
	}
	for _, c := range collections {
		if c.watched && !all && c.generation == c.published {
			continue
		}
		table := db.Quote(x.name, c.Table)
		err := x.store.Tx(ctx, func(tx pgx.Tx) error {
			for event, rows := range memberTriggers {
				_, err := tx.Exec(ctx, fmt.Sprintf(`
					CREATE OR REPLACE TRIGGER freshet_members_%[1]s AFTER %[1]s ON %s REFERENCING %s TABLE AS members
					EXECUTE FUNCTION freshet.note_parents(%d, %s)`, event, table, rows, c.entity, db.Quote(c.Name)))
				if err != nil {
					return err
				}
			}
			_, err := tx.Exec(ctx, `
				INSERT INTO freshet.replica_parents (entity_id, collection, id)
				SELECT $1, $2, parent_id::text FROM `+table+` GROUP BY parent_id`, c.entity, c.Name)
			if err != nil || c.generation == c.published {
				return err
			}
			_, err = tx.Exec(ctx, `
				WITH noted AS (
					INSERT INTO freshet.replica_parents (entity_id, collection, id)
					SELECT $1::integer, $2::text, id FROM freshet.replica_stamps WHERE entity_id = $1::integer AND collection = '' AND ($5 OR id ~ '^-?[0-9]{1,18}$'))
				INSERT INTO freshet.replica_marks VALUES ('members ' || $1::integer || ' ' || md5($2::text), $3, $4)
				ON CONFLICT (key, source) DO UPDATE SET value = excluded.value`, c.entity, c.Name, x.name, c.generation, c.Parent == loaders.Text)
			return err
		})
		if err != nil {
			return fmt.Errorf("watch %s: %w", table, err)
		}
	}
	return nil
}

func unwatchMembers(ctx context.Context, q db.Querier, source string, batch *pgx.Batch) error {
	collections, err := readCollections(ctx, q, source)
	for _, c := range collections {
		for event := range memberTriggers {
			batch.Queue(`DROP TRIGGER IF EXISTS freshet_members_` + event + ` ON ` + db.Quote(source, c.Table))
		}
	}
	return err
}

// collectMembers makes the members of each noted parent outgoing.
func (x *exchange) collectMembers(ctx context.Context) error {
	if x.source.Local {
		return nil
	}
	if err := x.watchMembers(ctx, false); err != nil {
		return err
	}
	collections, err := readCollections(ctx, x.pool, x.name)
	for _, c := range collections {
		for after := int64(0); after >= 0 && err == nil; {
			var out outgoing
			var last int64
			err = x.stampTx(ctx, func(tx pgx.Tx) (err error) {
				out = outgoing{}
				last, err = x.collectParents(ctx, tx, c, after, &out)
				return err
			})
			x.note(out.tooLarge)
			after = last
		}
	}
	return err
}

// collectParents takes the next notes, and returns the last one's place, or -1.
func (x *exchange) collectParents(ctx context.Context, tx pgx.Tx, c collection, after int64, out *outgoing) (last int64, err error) {
	const pageSize = 200
	var parents []string
	err = tx.QueryRow(ctx, `
		WITH taken AS (
			DELETE FROM freshet.replica_parents WHERE seq = ANY (ARRAY(
				SELECT seq FROM freshet.replica_parents WHERE seq > $3 AND entity_id = $1 AND collection = $2 ORDER BY seq LIMIT $4))
			RETURNING seq, id
		)
		SELECT coalesce(max(seq), -1), array_agg(DISTINCT id) FROM taken`, c.entity, c.Name, after, pageSize).Scan(&last, &parents)
	if err != nil || len(parents) == 0 {
		return last, err
	}
	next, err := mint(ctx, tx)
	if err != nil {
		return last, err
	}
	var parent, children string
	rows, _ := tx.Query(ctx, fmt.Sprintf(`
		SELECT p, array_to_json(ARRAY(SELECT child_id::text FROM %s WHERE parent_id = p::%s))::text FROM unnest($1::text[]) p`,
		db.Quote(x.name, c.Table), column.SQLType(c.Parent)), parents)
	_, err = pgx.ForEachRow(rows, []any{&parent, &children}, func() error {
		out.add(record.Change{
			ID: next().String(), Author: x.author.String(), Entity: c.entityName, RecordID: parent,
			Fields: []record.Field{{Name: membersPrefix + c.Name, Value: children}},
		})
		return nil
	})
	if err != nil {
		return last, err
	}
	return last, out.save(ctx, tx, x.name)
}

// createMembers gives a follower a collection's table, with the publisher's types.
func (x *exchange) createMembers(ctx context.Context, c collectionSchema) error {
	const comment = "Members of a collection, replicated by Freshet"
	table := db.Quote(x.name, c.Table)
	parent, child := column.SQLType(c.Parent), column.SQLType(c.Child)
	return x.store.Tx(ctx, func(tx pgx.Tx) error {
		var exists, ours bool
		var types string
		err := tx.QueryRow(ctx, `
			SELECT t IS NOT NULL,
			       obj_description(t, 'pg_class') IS NOT DISTINCT FROM $2
			           OR EXISTS (SELECT FROM freshet.loaders JOIN freshet.entities e ON e.id = entity_id WHERE source = $3 AND members_table = $4),
			       coalesce((SELECT string_agg(atttypid::regtype::text, ' ' ORDER BY attnum) FROM pg_attribute
			                 WHERE attrelid = t AND attname IN ('parent_id', 'child_id')), '')
			FROM to_regclass($1) t`, table, comment, x.name, c.Table).Scan(&exists, &ours, &types)
		switch {
		case err != nil:
		case !exists:
			_, err = tx.Exec(ctx, fmt.Sprintf(`
				CREATE TABLE %[1]s (parent_id %[2]s, child_id %[3]s, PRIMARY KEY (parent_id, child_id));
				CREATE INDEX ON %[1]s (child_id);
				COMMENT ON TABLE %[1]s IS '%[4]s'`, table, parent, child, comment))
		case !ours:
			err = errors.New("it exists and replication did not make it; rename it")
		case types != parent+" "+child:
			_, err = tx.Exec(ctx, fmt.Sprintf(`
				ALTER TABLE %s ALTER parent_id TYPE %[2]s USING parent_id::%[2]s, ALTER child_id TYPE %[3]s USING child_id::%[3]s`,
				table, parent, child))
		}
		return err
	})
}

// collectionOf returns the collection whose members a change sets, or "".
func collectionOf(c *arrival) string {
	if len(c.Fields) != 1 || c.table.Column(c.Fields[0].Name) >= 0 {
		return ""
	}
	name, ok := strings.CutPrefix(c.Fields[0].Name, membersPrefix)
	if !ok {
		return ""
	}
	return name
}

// mergeMembers replaces the members of parents in one of an entity's collections.
// Only a follower that takes the publisher's tables has any.
func (m *merger) mergeMembers(ctx context.Context, name string, changes []*arrival) error {
	t := changes[0].table
	c, ok := m.collections[[2]string{t.Entity.Name, name}]
	if !ok {
		for _, change := range changes {
			if m.follower {
				change.problem = fmt.Sprintf("%s has no collection %.80q here", t, name)
			}
		}
		return nil
	}
	set, err := readStamps(ctx, m.tx, t.ID, name, refsOf(changes))
	if err != nil {
		return err
	}
	table, parent, child := db.Quote(m.name, c.Table), column.SQLType(c.Parent), column.SQLType(c.Child)
	batch := &pgx.Batch{}
	for _, change := range changes {
		var children []string
		stamps := set.byID[change.ref]
		if !later(change.id, stamps.at(0)) {
			continue
		}
		if value, _ := fromWire(loaders.JSON, change.Fields[0].Value); json.Unmarshal(value, &children) != nil {
			change.problem = "its members are not a JSON array of ids"
			continue
		}
		stamps.raise(0, change.id)
		m.counts.Merged++
		batch.Queue(fmt.Sprintf(`
			DELETE FROM %[1]s WHERE parent_id = $1::text::%[2]s AND child_id = ANY (ARRAY(
				SELECT child_id FROM %[1]s WHERE parent_id = $1::text::%[2]s EXCEPT SELECT unnest($2::text[])::%[3]s))`,
			table, parent, child), change.ref, children)
		batch.Queue(fmt.Sprintf(`INSERT INTO %s SELECT $1::text::%s, unnest($2::text[])::%s ON CONFLICT DO NOTHING`,
			table, parent, child), change.ref, children)
	}
	if err := m.tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	return set.save(ctx, m.tx)
}
