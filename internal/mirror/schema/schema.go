// Package schema creates and alters users' tables, and keeps the catalog in step.
package schema

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// Schema is safe for concurrent use.
type Schema struct {
	pool    *pgxpool.Pool
	catalog *catalog.Catalog
}

// New returns the schema of a catalog's sources.
func New(pool *pgxpool.Pool, c *catalog.Catalog) *Schema { return &Schema{pool: pool, catalog: c} }

// Table returns an entity's table, and sets up its source's first if it has none.
func (s *Schema) Table(ctx context.Context, source, entity string) (*catalog.Table, error) {
	t, err := s.catalog.Table(ctx, source, entity)
	if errors.Is(err, catalog.ErrNotApplied) {
		if _, err = s.Apply(ctx, source); err == nil {
			t, err = s.catalog.Table(ctx, source, entity)
		}
	}
	return t, err
}

// alteration is a transaction that changes a source's tables and catalog.
type alteration struct {
	tx       pgx.Tx
	source   *loaders.Source
	warnings []string
}

func (s *Schema) alter(ctx context.Context, source *loaders.Source, fn func(*alteration) error) error {
	return db.BulkTx(ctx, s.pool, func(tx pgx.Tx) error {
		batch := &pgx.Batch{}
		batch.Queue(`SELECT pg_advisory_xact_lock(hashtextextended('freshet.alter ' || $1, 0))`, source.Name)
		batch.Queue(`SELECT set_config('lock_timeout', $1, true), set_config('freshet.writer', 'on', true)`, patience.String())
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

// try runs a statement that the data, a dependent view or a missing table may rule out, and
// returns that refusal apart from other errors.
func (a *alteration) try(ctx context.Context, sql string) (refusal, err error) {
	err = pgx.BeginFunc(ctx, a.tx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, sql)
		return err
	})
	if code := db.Code(err); code != "" && slices.Contains([]string{"0A", "22", "23", "2B", "3F", "42"}, code[:2]) {
		return err, nil
	}
	return nil, err
}

func (a *alteration) addColumns(ctx context.Context, t *catalog.Table, fields ...catalog.Field) error {
	if len(fields) == 0 {
		return nil
	}
	adds := make([]string, len(fields))
	for i, f := range fields {
		adds[i] = "ADD " + db.Quote(f.Column) + " " + column.SQLType(f.Type)
	}
	return a.alterTable(ctx, t.SQL(), strings.Join(adds, ", "))
}

func (a *alteration) retype(ctx context.Context, table, name string, to loaders.Type, value string) (refusal, err error) {
	if err := a.exclusive(ctx, table, patience); err != nil {
		return nil, err
	}
	return a.try(ctx, fmt.Sprintf(`ALTER TABLE %s ALTER %s TYPE %[3]s USING %[4]s::%[3]s`, table, db.Quote(name), column.SQLType(to), value))
}

func definitionError(e *loaders.Entity, format string, args ...any) error {
	return &loaders.DefinitionError{Path: []string{"entities", e.Name}, Problem: fmt.Sprintf(format, args...)}
}
