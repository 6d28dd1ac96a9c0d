package schema

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

const membersTrigger = "freshet_after_members_edit"

var membersKey = []string{"parent_id", "child_id"}

// surveyMembers looks at an entity's tables of members, and reports whether those in use are sound.
func (a *alteration) surveyMembers(ctx context.Context, t *catalog.Table) (bySlot map[int16]*survey, sound bool, err error) {
	bySlot, sound = map[int16]*survey{}, true
	for _, slot := range t.Slots {
		if slot.Members == "" || t.Collection(slot.Name) == nil {
			continue
		}
		s, err := a.look(ctx, t, slot.Number, slot.Members, membersTrigger)
		if err != nil {
			return nil, false, err
		}
		if s.found != nil && (!s.found.isTable() || !s.sameTable() && !slices.ContainsFunc(membersKey, s.found.has)) {
			return nil, false, notOurs(t.Entity, db.Quote(a.source.Name, slot.Members))
		}
		types := map[string]string{}
		for _, name := range membersKey {
			if types[name] = ""; s.known != nil {
				types[name] = s.known.Columns[name].Type
			}
		}
		s.compare(types)
		bySlot[slot.Number], sound = s, sound && s.sound(membersKey) && s.found.Triggers[membersTrigger] != ""
	}
	return bySlot, sound, nil
}

// fitMembers makes or repairs a collection's table, and then has the collection
// loaded again. s is nil for one that has never had a table.
func (a *alteration) fitMembers(ctx context.Context, t *catalog.Table, slot *catalog.Slot, s *survey, now time.Time) (err error) {
	if s == nil {
		if slot.Members, err = a.freeTable(ctx, t.Entity, t.Name+"_"+slot.Name); err != nil {
			return err
		}
	}
	table := db.Quote(a.source.Name, slot.Members)
	if s == nil || s.found == nil {
		slot.Since = &now
		err = a.exec(ctx, fmt.Sprintf(`
			CREATE TABLE %[1]s (parent_id text, child_id text, PRIMARY KEY (parent_id, child_id));
			CREATE INDEX ON %[1]s (child_id)`, table))
	} else {
		err = a.repairMembers(ctx, t, slot.Members, s)
	}
	if err != nil {
		return err
	}
	if s != nil && (s.cause != "" || len(s.columns) > 0) {
		slot.Since = &now
		a.warnings = append(a.warnings, fmt.Sprintf("the table of %s.%s %s, so it is set up and loaded again", t, slot.Name, cmp.Or(s.cause, "has had a column altered")))
		if err := catalog.NextGeneration(ctx, a.tx, t); err != nil {
			return err
		}
	} else if s != nil && s.found.Triggers[membersTrigger] != "" {
		return nil
	}
	return a.exec(ctx, fmt.Sprintf(`
		CREATE OR REPLACE TRIGGER %s AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s
		FOR EACH STATEMENT WHEN (freshet.is_edit()) EXECUTE FUNCTION freshet.after_members_edit(%d, %d)`, membersTrigger, table, t.ID, slot.Number))
}

func (a *alteration) repairMembers(ctx context.Context, t *catalog.Table, name string, s *survey) error {
	table := db.Quote(a.source.Name, name)
	for _, c := range membersKey {
		var change string
		switch other, is := s.renamed(c), s.found.Columns[c].Type; {
		case is == "" && other != "":
			change = `RENAME ` + db.Quote(other) + ` TO ` + c
		case is == "":
			change = `ADD ` + c + ` text`
		case is != "text" && is != "bigint":
			change = `ALTER ` + c + ` TYPE text`
		default:
			continue
		}
		if err := a.alterTable(ctx, table, change); err != nil {
			return err
		}
	}
	if !s.found.hasKey(membersKey) {
		if _, err := a.restoreKey(ctx, t.Entity, name, membersKey); err != nil {
			return err
		}
	}
	if s.cause == "" && len(s.columns) == 0 {
		return nil
	}
	// No load sets the members of a parent that does not exist.
	return a.exec(ctx, `DELETE FROM `+table+` m WHERE (`+syncmeta.IsLiveSQL(t, "m.parent_id::text")+`) IS NULL`)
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
					// Its table's next survey is not to take this for a user's doing.
					err := a.exec(ctx, `
						UPDATE freshet.tables t SET found = found #- ARRAY['columns', $3]
						FROM freshet.loaders l JOIN freshet.entities e ON e.id = l.entity_id
						WHERE (t.entity_id, t.slot) = (l.entity_id, l.slot) AND e.source = $1 AND l.members_table = $2
						  AND found -> 'columns' -> $3::text = freshet.inspect($1, $2) -> 'columns' -> $3::text`, a.source.Name, change[0], name)
					if err != nil {
						return err
					}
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
