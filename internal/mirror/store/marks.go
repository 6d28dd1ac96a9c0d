package store

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// urgentIDs is the most ids of one invalidation that are loaded as urgent.
// More are left to a run, so that they do not hold up webhooks.
const urgentIDs = 1000

// Invalidation names fields of refs. It needs one of IDs, All and Where.
type Invalidation struct {
	Source, Entity string
	IDs            []string
	All            bool
	// Where selects the rows whose columns have all these values; "null" also matches NULL.
	Where map[string]string
	// Fields is empty for all but the static ones. It may name collections.
	Fields []string
}

// selection is a query for ids, whose parameters start at $1.
type selection struct {
	sql  string
	args []any
}

func idList(ids []string) selection {
	return selection{`SELECT DISTINCT unnest($1::text[])`, []any{ids}}
}

// Invalidate commits the marks. It returns how many refs it marked, and the
// entities that now have marks to serve.
func (s *Store) Invalidate(ctx context.Context, in Invalidation) (refs int64, entities []string, err error) {
	t, err := s.Table(ctx, in.Source, in.Entity)
	if err != nil {
		return 0, nil, err
	}
	if t.Source.Local {
		return 0, nil, &InputError{fmt.Sprintf("%s is a local source, so there is nothing to load again", in.Source)}
	}
	var fields []Field
	if len(in.Fields) > 0 {
		if fields, err = t.synced(in.Fields...); err != nil {
			return 0, nil, err
		}
	}
	ids, err := t.selection(in)
	if err != nil {
		return 0, nil, err
	}
	bulk := len(in.IDs) == 0 || len(in.IDs) > urgentIDs
	mark := func(tx pgx.Tx) (err error) {
		if refs, err = t.mark(ctx, tx, ids, fields, bulk); err != nil {
			return err
		}
		entities = []string{in.Entity}
		if t.Entity.List == nil && t.Entity.Get == nil {
			parents, err := s.markParents(ctx, tx, t, bulk)
			entities = append(entities, parents...)
			return err
		}
		return nil
	}
	if bulk {
		err = s.scan(ctx, mark)
	} else {
		err = db.Tx(ctx, s.pool, mark)
	}
	if err != nil {
		return 0, nil, fmt.Errorf("invalidate %s: %w", t, err)
	}
	return refs, entities, nil
}

func (t *Table) selection(in Invalidation) (selection, error) {
	switch {
	case len(in.IDs) > 0 && (in.All || len(in.Where) > 0):
		return selection{}, &InputError{"give ids, or select refs with all or where, but not both"}
	case len(in.IDs) > 0:
		ids := make([]string, len(in.IDs))
		for i, id := range in.IDs {
			var err error
			if ids[i], err = t.ParseID(id); err != nil {
				return selection{}, err
			}
		}
		return idList(ids), nil
	case len(in.Where) == 0 && !in.All:
		return selection{}, &InputError{"say which refs to invalidate: ids, all or where"}
	case len(in.Where) == 0:
		return selection{sql: `SELECT id FROM ` + t.RefsSQL() + ` WHERE state <> 2`}, nil
	}
	s := selection{sql: `SELECT ` + t.IDSQL("t") + ` FROM ` + t.SQL() + ` t WHERE _deleted_at IS NULL`}
	for _, name := range slices.Sorted(maps.Keys(in.Where)) {
		i, value := t.Column(name), in.Where[name]
		if i < 0 {
			return s, unknownField(name, t.Fields())
		}
		c := t.Columns[i]
		if value == "null" {
			s.sql += fmt.Sprintf(` AND (t.%[1]s IS NULL OR t.%[1]s::text = 'null')`, quoted(c))
			continue
		}
		as := c.Type
		if as == "" {
			as = loaders.Text
		}
		canonical, fit := column.AppendJSON(nil, as, string(column.AppendString(nil, value)), true)
		if fit == column.Misfit || isNull(canonical) {
			return s, &InputError{fmt.Sprintf("%.80q is not a value of %s, which is of type %s", value, c.Column, as)}
		}
		s.args = append(s.args, string(column.AppendText(nil, as, canonical)))
		s.sql += fmt.Sprintf(` AND t.%s = $%d::text::%s`, quoted(c), len(s.args), column.SQLType(as))
	}
	return s, nil
}

// upsertMark merges a new mark into the one that is there. A mark is due after
// a pause that grows as it is repeated, so that a burst causes few loads.
const upsertMark = `
	ON CONFLICT (entity_id, slot, id) DO UPDATE
	SET fields = CASE WHEN m.fields @> excluded.fields THEN m.fields
	                  ELSE ARRAY(SELECT DISTINCT unnest(m.fields || excluded.fields)) END,
	    at = greatest(m.at, excluded.at),
	    hits = least(m.hits + 1, 100),
	    bulk = m.bulk AND excluded.bulk,
	    due_at = least(excluded.at + least(m.hits + 1, 10) * interval '25 ms', m.burst_at + interval '2 s')`

// mark invalidates fields of the selected refs, as one statement; with no
// fields, all but the static ones. A ref that is not live is marked for every loader.
func (t *Table) mark(ctx context.Context, q db.Querier, ids selection, fields []Field, bulk bool) (refs int64, err error) {
	all, _ := t.synced()
	bySlot := map[int16][]string{}
	for _, f := range all {
		if len(fields) == 0 && !f.Static {
			bySlot[f.Slot] = []string{"*"}
		}
	}
	for _, f := range fields {
		bySlot[f.Slot] = append(bySlot[f.Slot], f.Column)
	}
	type slotFields struct {
		Slot   int16    `json:"slot"`
		Fields []string `json:"fields"`
	}
	slots := []slotFields{}
	for _, slot := range t.Slots {
		if slot.Active && (slot.Number != getSlot || bySlot[getSlot] != nil) {
			slots = append(slots, slotFields{slot.Number, bySlot[slot.Number]})
		}
	}
	n := len(ids.args)
	err = q.QueryRow(ctx, fmt.Sprintf(`
		WITH selected(id) AS (%s), marked AS (
			INSERT INTO freshet.marks AS m (entity_id, slot, id, fields, bulk, due_at)
			SELECT $%d, l.slot, s.id, coalesce(l.fields, '{*}'), $%d, clock_timestamp() + interval '25 ms'
			FROM selected s
			LEFT JOIN LATERAL (SELECT state FROM %s WHERE id = s.id OFFSET 0) r ON true
			CROSS JOIN json_to_recordset($%d) l(slot smallint, fields text[])
			WHERE l.fields IS NOT NULL OR r.state IS DISTINCT FROM 1
			ORDER BY l.slot, s.id COLLATE "C"
			`+upsertMark+`)
		SELECT count(*) FROM selected`, ids.sql, n+1, n+2, t.RefsSQL(), n+3),
		append(slices.Clip(ids.args), t.ID, bulk, slots)...).Scan(&refs)
	return refs, err
}
