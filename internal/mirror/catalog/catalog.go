// Package catalog says which tables and columns exist and which loader supplies
// each field. It changes no table: package schema does.
package catalog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

// Catalog knows the sources of this process, and keeps snapshots of their
// entities' tables. It is safe for concurrent use.
type Catalog struct {
	pool    *pgxpool.Pool
	sources []*loaders.Source

	mu         sync.Mutex
	discovered map[string]discovered
	tables     map[[2]string]*Table
}

type discovered struct {
	source    *loaders.Source
	fetchedAt time.Time
}

// New returns the catalog of the given, valid sources.
func New(pool *pgxpool.Pool, sources []*loaders.Source) *Catalog {
	return &Catalog{pool: pool, sources: sources, discovered: map[string]discovered{}, tables: map[[2]string]*Table{}}
}

// SourceNames returns the names of the sources, in their configured order.
func (c *Catalog) SourceNames() []string {
	names := make([]string, len(c.sources))
	for i, source := range c.sources {
		names[i] = source.Name
	}
	return names
}

// Source returns a source's definition, with the entities of its stored
// description if it has a Discovery. It calls no source.
func (c *Catalog) Source(ctx context.Context, name string) (*loaders.Source, error) {
	source, _, err := c.Described(ctx, name)
	return source, err
}

// Described is Source, and also returns when the description in use was
// fetched: zero if there is none.
func (c *Catalog) Described(ctx context.Context, name string) (*loaders.Source, time.Time, error) {
	i := slices.IndexFunc(c.sources, func(source *loaders.Source) bool { return source.Name == name })
	if i < 0 {
		return nil, time.Time{}, &mistake.UnknownError{Kind: "source", Name: name, Known: c.SourceNames()}
	}
	configured := c.sources[i]
	if configured.Discovery == nil {
		return configured, time.Time{}, nil
	}
	c.mu.Lock()
	known := c.discovered[name]
	c.mu.Unlock()

	var description []byte
	var fetchedAt time.Time
	err := c.pool.QueryRow(ctx, `
		SELECT fetched_at, CASE WHEN fetched_at <> $2 THEN description END
		FROM freshet.descriptions WHERE source = $1`, name, known.fetchedAt).Scan(&fetchedAt, &description)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return configured, time.Time{}, nil
	case err != nil:
		return nil, time.Time{}, fmt.Errorf("read the description of %s: %w", name, err)
	case description == nil:
		return known.source, fetchedAt, nil
	}
	source, err := define(configured, description)
	if err != nil {
		return configured, time.Time{}, nil //nolint:nilerr // it does not suit this configuration, so it is as good as none
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.discovered[name] = discovered{source, fetchedAt}
	return source, fetchedAt, nil
}

// Describe stores a source's description, if it defines valid entities.
func (c *Catalog) Describe(ctx context.Context, name string, description json.RawMessage) error {
	i := slices.IndexFunc(c.sources, func(source *loaders.Source) bool { return source.Name == name && source.Discovery != nil })
	if i < 0 {
		return &mistake.UnknownError{Kind: "source with a discovery", Name: name}
	}
	if _, err := define(c.sources[i], description); err != nil {
		return err
	}
	_, err := c.pool.Exec(ctx, `
		INSERT INTO freshet.descriptions VALUES ($1, $2, clock_timestamp())
		ON CONFLICT (source) DO UPDATE SET description = excluded.description, fetched_at = excluded.fetched_at`,
		name, description)
	return err
}

func define(configured *loaders.Source, description json.RawMessage) (*loaders.Source, error) {
	entities, err := configured.Discovery.Define(description)
	if err != nil {
		return nil, err
	}
	source := *configured
	source.Entities = slices.Concat(configured.Entities, entities)
	return &source, source.Validate()
}

// ErrNotApplied is wrapped by Table's error for an entity that has no table yet.
var ErrNotApplied = errors.New("has no table yet; run freshet sync")

// Table returns the current snapshot of an entity's catalog.
func (c *Catalog) Table(ctx context.Context, source, entity string) (*Table, error) {
	src, err := c.Source(ctx, source)
	if err != nil {
		return nil, err
	}
	return c.TableIn(ctx, c.pool, src, entity)
}

// TableIn is Table for a caller that holds a connection.
func (c *Catalog) TableIn(ctx context.Context, q db.Querier, source *loaders.Source, entity string) (*Table, error) {
	def := source.Entity(entity)
	if def == nil {
		unknown := &mistake.UnknownError{Kind: "entity", Name: entity}
		for _, e := range source.Entities {
			unknown.Known = append(unknown.Known, e.Name)
		}
		return nil, unknown
	}
	name := [2]string{source.Name, entity}
	c.mu.Lock()
	cached := c.tables[name]
	c.mu.Unlock()
	if cached != nil && cached.Entity == def {
		var version int32
		err := q.QueryRow(ctx, `SELECT version FROM freshet.entities WHERE id = $1`, cached.ID).Scan(&version)
		if err == nil && version == cached.Version {
			return cached, nil
		}
	}
	t, err := Read(ctx, q, source, def)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tables[name] = t
	return t, nil
}
