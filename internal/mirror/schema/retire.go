package schema

import (
	"context"
	"fmt"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// ExpectEdits has the triggers send the edits that this process's definition
// sends, and refuse those of entities that it lacks. Unlike Apply it makes and
// repairs no table, so it can come between any two statements of a user.
func (s *Schema) ExpectEdits(ctx context.Context, name string) error {
	source, known, err := s.read(ctx, name)
	if err != nil {
		return err
	}
	for i := range source.Entities {
		e := &source.Entities[i]
		if st := known[e.Name]; e.Write != nil && st.Exists && !st.watches(source, e) {
			if err := s.alter(ctx, source, func(a *alteration) error { return a.watch(ctx, st.ID, e) }); err != nil {
				return fmt.Errorf("watch the table of %s.%s: %w", name, e.Name, err)
			}
		}
	}
	_, err = s.retire(ctx, source, known, false)
	return err
}

func (a *alteration) watch(ctx context.Context, id int32, e *loaders.Entity) error {
	mode, kinds := catalog.EditMode(a.source, e)
	return a.exec(ctx, `SELECT freshet.watch_edits($1, $2, $3)`, id, mode, kinds)
}

// retire deals with the entities that a definition no longer has. One that has
// its table may return at no cost. With forget, nothing is kept of the others.
func (s *Schema) retire(ctx context.Context, source *loaders.Source, known map[string]standing, forget bool) (warnings []string, err error) {
	if _, fetchedAt, err := s.catalog.Described(ctx, source.Name); err != nil || len(source.Entities) == 0 || source.Discovery != nil && fetchedAt.IsZero() {
		return nil, err // its entities are not known
	}
	for name, st := range known {
		gone := forget && !st.Exists
		if source.Entity(name) != nil || st.Retired && !gone {
			continue
		}
		err := s.alter(ctx, source, func(a *alteration) error {
			if err := a.exec(ctx, `UPDATE freshet.watched SET retired = true WHERE entity_id = $1`, st.ID); err != nil {
				return err
			}
			if !gone {
				return syncmeta.ForgetPages(ctx, a.tx, st.ID)
			}
			err := a.forget(ctx, st)
			warnings = append(warnings, a.warnings...)
			return err
		})
		if err != nil && !held(err) { // which the next sync makes up for
			return nil, fmt.Errorf("retire %s.%s: %w", source.Name, name, err)
		}
	}
	return warnings, nil
}

func (a *alteration) forget(ctx context.Context, st standing) error {
	if err := a.exclusive(ctx, "ONLY "+syncmeta.Parent, 0); err != nil {
		return err
	}
	edits, err := a.tx.Exec(ctx, `DELETE FROM freshet.outbox WHERE entity_id = $1`, st.ID)
	if err != nil {
		return err
	}
	if err := syncmeta.Drop(ctx, a.tx, st.ID); err != nil {
		return err
	}
	for _, table := range []string{"originals", "lapses", "replica_stamps", "replica_parents"} {
		if err := a.exec(ctx, `DELETE FROM freshet.`+table+` WHERE entity_id = $1`, st.ID); err != nil {
			return err
		}
	}
	if err := a.exec(ctx, `DELETE FROM freshet.entities WHERE id = $1`, st.ID); err != nil {
		return err
	}
	if edits.RowsAffected() > 0 {
		a.warnings = append(a.warnings, fmt.Sprintf("%s.%s has neither a definition nor a table, so its edits in the outbox (%d) are dropped",
			a.source.Name, st.Name, edits.RowsAffected()))
	}
	return changelog.Expire(ctx, a.tx, a.source.Name)
}
