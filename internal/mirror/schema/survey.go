package schema

import (
	"context"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// What Freshet knows of rows holds for one physical table, with its columns and
// triggers. So each table's description is kept, and compared before a sync.

// physical is a table as freshet.inspect describes it.
type physical struct {
	Home, Kind string
	OID, File  int64
	Columns    map[string]physicalColumn
	// Triggers holds the versions of Freshet's that are enabled.
	Triggers map[string]string
	// Keys holds the columns of each unique index.
	Keys [][]string
	// Indexes counts those that a definition has asked for.
	Indexes int
}

type physicalColumn struct {
	Number        int
	Type, Version string
}

// typeName returns a field's type as a physicalColumn spells it.
func typeName(t loaders.Type) string {
	if t == loaders.Timestamp {
		return "timestamp with time zone"
	}
	return column.SQLType(t)
}

func (p *physical) has(name string) bool { return p.Columns[name].Number > 0 }

func (p *physical) isTable() bool { return p.Kind == "r" || p.Kind == "p" }

func (p *physical) hasKey(columns []string) bool {
	return slices.ContainsFunc(p.Keys, func(key []string) bool {
		return slices.Equal(slices.Sorted(slices.Values(key)), slices.Sorted(slices.Values(columns)))
	})
}

// survey is what has become of one table.
type survey struct {
	// found is nil if there is no table, and known if it has never been described.
	found, known *physical
	// cause says why none of its rows can be trusted, and columns names those that cannot be.
	cause   string
	columns []string
	// emptied says that it was truncated, which its triggers have followed.
	emptied bool
}

// sameHome reports whether the numbers of the two descriptions can be compared.
func (s *survey) sameHome() bool { return s.known != nil && s.known.Home == s.found.Home }

// sameTable reports whether it is certainly the table that was described.
func (s *survey) sameTable() bool { return s.sameHome() && s.known.OID == s.found.OID }

func (s *survey) sound(key []string) bool {
	return s.cause == "" && len(s.columns) == 0 && !s.emptied && s.found.hasKey(key) && (s.known == nil || s.found.Indexes >= s.known.Indexes)
}

// look keeps others from altering a table until the transaction ends, and
// compares it with its description and with the triggers that it needs.
func (a *alteration) look(ctx context.Context, t *catalog.Table, slot int16, name string, triggers ...string) (*survey, error) {
	if _, err := a.try(ctx, `LOCK `+db.Quote(a.source.Name, name)+` IN ROW EXCLUSIVE MODE`); err != nil {
		return nil, err
	}
	s := &survey{}
	var unseen bool
	err := a.tx.QueryRow(ctx, `
		WITH taken AS (DELETE FROM freshet.lapses WHERE entity_id = $1 AND slot = $2 RETURNING logged)
		SELECT freshet.inspect($3, $4), (SELECT found FROM freshet.tables WHERE entity_id = $1 AND slot = $2),
		       EXISTS (SELECT FROM taken WHERE logged), EXISTS (SELECT FROM taken WHERE NOT logged)`,
		t.ID, slot, a.source.Name, name).Scan(&s.found, &s.known, &s.emptied, &unseen)
	switch {
	case err != nil:
		return nil, err
	case s.found == nil:
		s.cause = "was dropped or renamed"
	case s.sameHome() && !s.sameTable():
		s.cause = "was replaced by another table"
	case slices.ContainsFunc(triggers, func(name string) bool {
		return s.found.Triggers[name] == "" && (s.known != nil || slot == catalog.OwnSlot) || s.sameTable() && s.found.Triggers[name] != s.known.Triggers[name]
	}):
		s.cause = "has been without its triggers"
	case unseen:
		s.cause = "was changed in a way that Freshet cannot follow"
	}
	return s, nil
}

// compare notes the columns that lack the given type, or may have lost their values.
func (s *survey) compare(types map[string]string) {
	if s.found == nil {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(types)) {
		is := s.found.Columns[name]
		lost := is.Number == 0 || types[name] != "" && is.Type != types[name]
		if s.sameTable() && s.known.has(name) {
			was := s.known.Columns[name]
			// ALTER ... USING changes both. VACUUM FULL changes only the file, and SET DEFAULT only the version.
			rewritten := is.Type == was.Type && is.Version != was.Version && s.found.File != s.known.File
			lost = lost || is.Number != was.Number || rewritten
		}
		if lost {
			s.columns = append(s.columns, name)
		}
	}
}

// renamed returns what a column that is missing is called now, or "".
func (s *survey) renamed(name string) string {
	if s.sameTable() && s.known.has(name) {
		for now, c := range s.found.Columns {
			if c.Number == s.known.Columns[name].Number && !s.known.has(now) {
				return now
			}
		}
	}
	return ""
}

// surveyTable looks at an entity's own table.
func (a *alteration) surveyTable(ctx context.Context, t *catalog.Table) (*survey, error) {
	s, err := a.look(ctx, t, catalog.OwnSlot, t.Name, "freshet_after_edit", "freshet_before_truncate")
	if err != nil || s.found == nil {
		return s, err
	}
	if !s.found.isTable() || !s.sameTable() && !s.found.has(catalog.DeletedAt) && !s.found.has(catalog.Rescued) {
		return nil, notOurs(t.Entity, t.SQL())
	}
	types := map[string]string{}
	for _, f := range t.Columns {
		types[f.Column] = typeName(f.Type)
	}
	s.compare(types)
	for _, name := range s.columns {
		if i, _ := t.ColumnNamed(name); s.cause == "" && (t.Columns[i].KeyPart > 0 || i >= t.DeletedAtIndex()) {
			s.cause = "has had its column " + name + " altered"
		}
	}
	return s, nil
}

// describe stores what tables of an entity are like now, by slot. They have been looked at in this transaction.
func (a *alteration) describe(ctx context.Context, t *catalog.Table, tables map[int16]string) error {
	batch := &pgx.Batch{}
	for slot, name := range tables {
		batch.Queue(`
			INSERT INTO freshet.tables VALUES ($1, $2, freshet.inspect($3, $4))
			ON CONFLICT (entity_id, slot) DO UPDATE SET found = excluded.found`, t.ID, slot, a.source.Name, name)
	}
	return a.tx.SendBatch(ctx, batch).Close()
}

// tablesOf returns the names of an entity's tables, by slot.
func tablesOf(t *catalog.Table) map[int16]string {
	tables := map[int16]string{catalog.OwnSlot: t.Name}
	for _, slot := range t.Slots {
		if slot.Active && slot.Members != "" {
			tables[slot.Number] = slot.Members
		}
	}
	return tables
}

// standing is what can be told of an entity without a lock.
type standing struct {
	ID               int32
	Name, Definition string
	Mode             string
	Kinds            []string
	Retired          bool
	// Exists says that it has its table, and Intact that all its tables are as described.
	Exists, Intact bool
}

// watches reports whether the triggers do what a definition asks for.
func (s standing) watches(source *loaders.Source, e *loaders.Entity) bool {
	mode, kinds := catalog.EditMode(source, e)
	return s.Mode == mode && slices.Equal(s.Kinds, kinds) && !s.Retired
}

// standings returns those of a source's entities by name; of one, if it is named.
func standings(ctx context.Context, q db.Querier, source, entity string) (map[string]standing, error) {
	rows, _ := q.Query(ctx, `
		SELECT e.id, e.name, e.definition, coalesce(w.mode, ''), w.kinds, w.retired IS TRUE,
		       to_regclass(format('%I.%I', e.source, e.table_name)) IS NOT NULL,
		       NOT EXISTS (
		           SELECT FROM (
		               SELECT 0 AS slot, e.table_name AS name
		               UNION ALL
		               SELECT slot, members_table FROM freshet.loaders WHERE entity_id = e.id AND active AND members_table IS NOT NULL) t
		           WHERE EXISTS (SELECT FROM freshet.lapses WHERE entity_id = e.id AND slot = t.slot)
		              OR (freshet.inspect(e.source, t.name) = (SELECT found FROM freshet.tables WHERE entity_id = e.id AND slot = t.slot)) IS NOT TRUE)
		FROM freshet.entities e LEFT JOIN freshet.watched w ON w.entity_id = e.id
		WHERE e.source = $1 AND $2 IN ('', e.name)`, source, entity)
	all, err := pgx.CollectRows(rows, pgx.RowToStructByPos[standing])
	byName := make(map[string]standing, len(all))
	for _, s := range all {
		byName[s.Name] = s
	}
	return byName, err
}
