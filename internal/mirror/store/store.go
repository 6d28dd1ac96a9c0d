// Package store keeps the mirror: users' tables, the catalog that describes
// them, and SyncMeta. Every write of a source's answer goes through Write.
package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/loaders"
)

// Store is safe for concurrent use.
type Store struct {
	// Held, if set before the first write, returns by id the columns that a
	// source's answer must leave alone. The rows are locked when it is called.
	Held func(ctx context.Context, tx pgx.Tx, t *Table, ids []string) (map[string][]string, error)

	pool    *pgxpool.Pool
	events  *events.Bus
	sources []*loaders.Source

	mu         sync.Mutex
	discovered map[string]discovered
	tables     map[[2]string]*Table
}

type discovered struct {
	source    *loaders.Source
	fetchedAt time.Time
}

// New returns a store for the given, valid sources.
func New(pool *pgxpool.Pool, sources []*loaders.Source, bus *events.Bus) *Store {
	return &Store{pool: pool, events: bus, sources: sources, discovered: map[string]discovered{}, tables: map[[2]string]*Table{}}
}

// UnknownError says that a source, entity, field or record does not exist.
type UnknownError struct {
	Kind, Name string
	// Known holds the names that do exist.
	Known []string
}

func (e *UnknownError) Error() string {
	const shown = 20
	message := fmt.Sprintf("unknown %s %q", e.Kind, e.Name)
	switch {
	case len(e.Known) > shown:
		message += " (known: " + strings.Join(e.Known[:shown], ", ") + ", ...)"
	case len(e.Known) > 0:
		message += " (known: " + strings.Join(e.Known, ", ") + ")"
	}
	return message
}

// InputError is a request that makes no sense as it was given.
type InputError struct{ Problem string }

func (e *InputError) Error() string { return e.Problem }

// SourceNames returns the names of the sources, in their configured order.
func (s *Store) SourceNames() []string {
	names := make([]string, len(s.sources))
	for i, source := range s.sources {
		names[i] = source.Name
	}
	return names
}

// Source returns a source's definition, with the entities of its stored
// description if it has a Discovery. It calls no source.
func (s *Store) Source(ctx context.Context, name string) (*loaders.Source, error) {
	source, _, err := s.Described(ctx, name)
	return source, err
}

// Described is Source, and also returns when the description in use was
// fetched: zero if there is none.
func (s *Store) Described(ctx context.Context, name string) (*loaders.Source, time.Time, error) {
	i := slices.IndexFunc(s.sources, func(source *loaders.Source) bool { return source.Name == name })
	if i < 0 {
		return nil, time.Time{}, &UnknownError{Kind: "source", Name: name, Known: s.SourceNames()}
	}
	configured := s.sources[i]
	if configured.Discovery == nil {
		return configured, time.Time{}, nil
	}
	s.mu.Lock()
	known := s.discovered[name]
	s.mu.Unlock()

	var description []byte
	var fetchedAt time.Time
	err := s.pool.QueryRow(ctx, `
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
	s.mu.Lock()
	defer s.mu.Unlock()
	s.discovered[name] = discovered{source, fetchedAt}
	return source, fetchedAt, nil
}

// Describe stores a source's description, if it defines valid entities.
func (s *Store) Describe(ctx context.Context, name string, description json.RawMessage) error {
	i := slices.IndexFunc(s.sources, func(source *loaders.Source) bool { return source.Name == name && source.Discovery != nil })
	if i < 0 {
		return &UnknownError{Kind: "source with a discovery", Name: name}
	}
	if _, err := define(s.sources[i], description); err != nil {
		return err
	}
	_, err := s.pool.Exec(ctx, `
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

// Shared implements loaders.Session's method of that name.
func (s *Store) Shared(ctx context.Context, source, key string, update func([]byte) ([]byte, error)) ([]byte, error) {
	var value []byte
	err := pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `
			INSERT INTO freshet.shared_values AS v (source, key) VALUES ($1, $2)
			ON CONFLICT (source, key) DO UPDATE SET value = v.value
			RETURNING value`, source, key).Scan(&value)
		if err != nil {
			return err
		}
		if value, err = update(value); err != nil {
			return err
		}
		// The new value may be the only copy of a rotated token, so it is
		// committed even if the caller has given up.
		keep := context.WithoutCancel(ctx)
		_, err = tx.Exec(keep, `UPDATE freshet.shared_values SET value = $3 WHERE source = $1 AND key = $2`, source, key, value)
		if err == nil {
			_, err = tx.Exec(keep, `COMMIT AND CHAIN`)
		}
		return err
	})
	return value, err
}

// scan runs fn with sequential scans allowed, for statements that read much of
// a table. Sessions have them off; see db.Open.
func (s *Store) scan(ctx context.Context, fn func(pgx.Tx) error) error {
	return db.TxBegun(ctx, s.pool, `BEGIN; SET LOCAL enable_seqscan = on`, fn)
}

func collect[T any](ctx context.Context, q db.Querier, sql string, args ...any) ([]T, error) {
	rows, _ := q.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowTo[T])
}
