package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// entityLock is the class of the advisory lock that writers of an entity share
// and that a change to its catalog takes alone.
const entityLock = 0x46524553

// alteration is a transaction that changes a source's tables and catalog.
type alteration struct {
	tx       pgx.Tx
	source   *loaders.Source
	warnings []string
}

func (s *Store) alter(ctx context.Context, source *loaders.Source, fn func(*alteration) error) error {
	return s.scan(ctx, func(tx pgx.Tx) error {
		// While DDL waits behind a long query, every other reader waits behind
		// the DDL. So it gives up after a few seconds and is tried again later.
		batch := &pgx.Batch{}
		batch.Queue(`SELECT pg_advisory_xact_lock(hashtextextended('freshet.alter ' || $1, 0))`, source.Name)
		batch.Queue(`SELECT set_config('lock_timeout', '5s', true), set_config('freshet.writer', 'on', true)`)
		if err := tx.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
		return fn(&alteration{tx: tx, source: source})
	})
}

func (a *alteration) exec(ctx context.Context, sql string, args ...any) error {
	_, err := a.tx.Exec(ctx, sql, args...)
	return err
}

// try runs a statement that the data or a dependent view may rule out, and
// returns that refusal apart from other errors.
func (a *alteration) try(ctx context.Context, sql string) (refusal, err error) {
	err = pgx.BeginFunc(ctx, a.tx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, sql)
		return err
	})
	if code := db.Code(err); code != "" && slices.Contains([]string{"0A", "22", "23", "2B", "42"}, code[:2]) {
		return err, nil
	}
	return nil, err
}

// lock keeps the entity's writers out, and returns its catalog.
func (a *alteration) lock(ctx context.Context, e *loaders.Entity) (*Table, error) {
	err := a.exec(ctx, `SELECT pg_advisory_xact_lock($1, id) FROM freshet.entities WHERE source = $2 AND name = $3`,
		entityLock, a.source.Name, e.Name)
	if err != nil {
		return nil, err
	}
	return readTable(ctx, a.tx, a.source, e)
}

func (a *alteration) addColumns(ctx context.Context, t *Table, fields ...Field) error {
	if len(fields) == 0 {
		return nil
	}
	adds := make([]string, len(fields))
	for i, f := range fields {
		adds[i] = "ADD " + db.Quote(f.Column) + " " + column.SQLType(f.Type)
	}
	return a.exec(ctx, `ALTER TABLE `+t.SQL()+` `+strings.Join(adds, ", "))
}

func (a *alteration) retype(ctx context.Context, table, name string, to loaders.Type, value string) (refusal, err error) {
	return a.try(ctx, fmt.Sprintf(`ALTER TABLE %s ALTER %s TYPE %[3]s USING %[4]s::%[3]s`, table, db.Quote(name), column.SQLType(to), value))
}

// catalogFields returns the rows of freshet.fields, by position.
func (t *Table) catalogFields() []Field {
	fields := slices.Concat(t.Fields(), t.collections)
	slices.SortFunc(fields, func(a, b Field) int { return cmp.Compare(a.Position, b.Position) })
	return fields
}

func (a *alteration) saveCatalog(ctx context.Context, t *Table, slots []Slot, fields []Field, definition string) error {
	batch := &pgx.Batch{}
	batch.Queue(`
		UPDATE freshet.entities
		SET version = version + 1, definition = $2,
		    applied_at = CASE WHEN definition = $2 THEN applied_at ELSE clock_timestamp() END
		WHERE id = $1`, t.ID, definition)
	for _, s := range slots {
		batch.Queue(`
			INSERT INTO freshet.loaders (entity_id, slot, name, active, revision, ttl, since, members_table)
			VALUES ($1, $2, $3, $4, $5, $6, $7, nullif($8, ''))
			ON CONFLICT (entity_id, slot) DO UPDATE
			SET active = $4, revision = $5, ttl = $6, since = $7, members_table = nullif($8, '')`,
			t.ID, s.Number, s.Name, s.Active, s.Revision, s.TTL, s.Since, s.Members)
	}
	stored := t.catalogFields()
	for i, f := range fields {
		if i < len(stored) && stored[i] == f {
			continue
		}
		batch.Queue(`
			INSERT INTO freshet.fields (entity_id, position, name, column_name, path, type, fixed_type, declared,
			                            key_part, slot, ttl, static, ref_entity, since)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, nullif($10, -1), $11, $12, nullif($13, ''), $14)
			ON CONFLICT (entity_id, position) DO UPDATE
			SET name = $3, path = $5, type = $6, fixed_type = $7, declared = $8, key_part = $9,
			    slot = excluded.slot, ttl = $11, static = $12, ref_entity = excluded.ref_entity, since = $14`,
			t.ID, f.Position, f.Name, f.Column, f.Path, string(f.Type), f.Fixed, f.Declared,
			f.KeyPart, f.Slot, f.TTL, f.Static, f.Ref, f.Since)
	}
	return a.tx.SendBatch(ctx, batch).Close()
}

func (t *Table) indexName(f Field) string { return fmt.Sprintf("freshet_%d_%d", t.ID, f.Position) }

func (a *alteration) createIndexes(ctx context.Context, t *Table) error {
	for _, index := range t.Entity.Indexes {
		i := t.Column(index.Field)
		if i < 0 {
			return definitionError(t.Entity, "cannot index %q, which is not a declared field", index.Field)
		}
		f := t.Columns[i]
		if index.Unique {
			refusal, err := a.try(ctx, fmt.Sprintf(`CREATE UNIQUE INDEX IF NOT EXISTS %s ON %s (%s)`, t.indexName(f), t.SQL(), db.Quote(f.Column)))
			if err != nil {
				return err
			}
			if refusal != nil {
				a.warnings = append(a.warnings, duplicatesWarning(t, f))
			}
		}
		if err := a.plainIndex(ctx, t, f); err != nil {
			return err
		}
	}
	return nil
}

func (a *alteration) plainIndex(ctx context.Context, t *Table, f Field) error {
	return a.exec(ctx, fmt.Sprintf(`CREATE INDEX IF NOT EXISTS %s ON %s (%s)`, t.indexName(f), t.SQL(), db.Quote(f.Column)))
}

// relaxIndex replaces a unique index that the source's data violates.
func (s *Store) relaxIndex(ctx context.Context, t *Table, f Field) error {
	return s.alter(ctx, t.Source, func(a *alteration) error {
		if _, err := a.lock(ctx, t.Entity); err != nil {
			return err
		}
		if err := a.exec(ctx, `DROP INDEX IF EXISTS `+db.Quote(t.Source.Name, t.indexName(f))); err != nil {
			return err
		}
		return a.plainIndex(ctx, t, f)
	})
}

func duplicatesWarning(t *Table, f Field) string {
	return fmt.Sprintf("%s: %s has duplicate values, so its index is not unique", t, f.Column)
}
