package schema

import (
	"context"
	"fmt"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// IndexName returns the name of the index that a definition asks for on a field.
func IndexName(t *catalog.Table, f catalog.Field) string {
	return fmt.Sprintf("freshet_%d_%d", t.ID, f.Position)
}

func (a *alteration) createIndexes(ctx context.Context, t *catalog.Table) error {
	for _, index := range t.Entity.Indexes {
		i := t.Column(index.Field)
		if i < 0 {
			return definitionError(t.Entity, "cannot index %q, which is not a declared field", index.Field)
		}
		f := t.Columns[i]
		if err := a.freeIndexName(ctx, t, IndexName(t, f)); err != nil {
			return err
		}
		if index.Unique {
			refusal, err := a.try(ctx, fmt.Sprintf(`CREATE UNIQUE INDEX IF NOT EXISTS %s ON %s (%s)`, IndexName(t, f), t.SQL(), db.Quote(f.Column)))
			if err != nil {
				return err
			}
			if refusal != nil {
				a.warnings = append(a.warnings, DuplicatesWarning(t, f))
			}
		}
		if err := a.plainIndex(ctx, t, f); err != nil {
			return err
		}
	}
	return nil
}

// freeIndexName takes a name from the index of a table that was renamed.
func (a *alteration) freeIndexName(ctx context.Context, t *catalog.Table, name string) error {
	index := db.Quote(a.source.Name, name)
	taken, err := db.Collect[int64](ctx, a.tx, `
		SELECT indexrelid::bigint FROM pg_index WHERE indexrelid = to_regclass($1) AND indrelid <> to_regclass($2)`, index, t.SQL())
	if err != nil || len(taken) == 0 {
		return err
	}
	return a.exec(ctx, fmt.Sprintf(`ALTER INDEX %s RENAME TO former_%s_%d`, index, name, taken[0]))
}

func (a *alteration) plainIndex(ctx context.Context, t *catalog.Table, f catalog.Field) error {
	return a.exec(ctx, fmt.Sprintf(`CREATE INDEX IF NOT EXISTS %s ON %s (%s)`, IndexName(t, f), t.SQL(), db.Quote(f.Column)))
}

// RelaxIndex replaces a unique index that the source's data violates.
func (s *Schema) RelaxIndex(ctx context.Context, t *catalog.Table, f catalog.Field) error {
	return s.alter(ctx, t.Source, func(a *alteration) error {
		if _, err := catalog.Lock(ctx, a.tx, a.source, t.Entity); err != nil {
			return err
		}
		if err := a.exclusive(ctx, t.SQL(), patience); err != nil {
			return err
		}
		if err := a.exec(ctx, `DROP INDEX IF EXISTS `+db.Quote(t.Source.Name, IndexName(t, f))); err != nil {
			return err
		}
		return a.plainIndex(ctx, t, f)
	})
}

// DuplicatesWarning says that a unique index has become a plain one.
func DuplicatesWarning(t *catalog.Table, f catalog.Field) string {
	return fmt.Sprintf("%s: %s has duplicate values, so its index is not unique", t, f.Column)
}
