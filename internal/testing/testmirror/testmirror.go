// Package testmirror wires the packages of the mirror without Redis or an outbox,
// for tests and benchmarks that write to it themselves.
package testmirror

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/schema"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/loaders"
)

// Mirror is the lower half of an engine.
type Mirror struct {
	Catalog *catalog.Catalog
	Schema  *schema.Schema
	Store   *store.Store
}

// New returns the mirror of the sources in a migrated database. No column has a local edit.
func New(pool *pgxpool.Pool, sources ...*loaders.Source) Mirror {
	c := catalog.New(pool, sources)
	tables := schema.New(pool, c)
	return Mirror{Catalog: c, Schema: tables, Store: store.New(store.Config{
		Pool: pool, Catalog: c, Schema: tables, Collections: members.New(pool, c), Events: &events.Bus{},
		Edited: func(context.Context, pgx.Tx, *catalog.Table, []string) (map[string][]string, error) { return nil, nil },
	})}
}
