// Package replica exchanges a source's change log with other sites through
// storage, and merges theirs: per field, the greatest change id wins.
//
// Changes move in steps that each commit on their own and are harmless to
// repeat, so an exchange may stop anywhere:
//
//	change log --collect--> outgoing --push--> storage
//	storage --pull--> inbox --merge--> tables and change log
//
// Nothing here runs when a row is written. What merging has to know about local
// changes, their stamps, is collected from the change log afterwards.
package replica

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/schema"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/storage"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/loaders"
)

// Site is one database's part in the replication of one source.
type Site struct {
	pool     *pgxpool.Pool
	catalog  *catalog.Catalog
	schema   *schema.Schema
	store    *store.Store
	name     string
	follower bool
	settings *config.Replicate
	files    storage.Storage
}

// New returns the site of a source that has Replicate and whose tables are set up.
func New(pool *pgxpool.Pool, c *catalog.Catalog, tables *schema.Schema, mirror *store.Store, source config.Source) (*Site, error) {
	if source.Replicate == nil {
		return nil, &mistake.InputError{Problem: fmt.Sprintf("the source %s has no replicate setting; add replicate: {url: ...}", source.Name)}
	}
	files, err := storage.Open(source.Replicate.Storage())
	if err != nil {
		return nil, fmt.Errorf("%s.replicate.%w", source.Name, err)
	}
	return &Site{
		pool: pool, catalog: c, schema: tables, store: mirror,
		name: source.Name, follower: follows(source), settings: source.Replicate, files: files,
	}, nil
}

// Options adjust one exchange.
type Options struct {
	// NewAuthor gives the database a new author id first.
	NewAuthor bool
	// Republish publishes every row again, under a new author id.
	Republish bool
	// SkipIfBusy returns ErrBusy instead of waiting for another exchange to end.
	SkipIfBusy bool
}

// ErrBusy says that another exchange of the source is running.
var ErrBusy = errors.New("another exchange is running")

// Result is what an exchange did.
type Result struct {
	Source string `json:"source"`
	// Status is "complete", or "incomplete" if there are Errors.
	Status string `json:"status"`
	Counts
	Errors   []string    `json:"errors"`
	Warnings tally.Notes `json:"warnings,omitempty"`
}

// Counts are numbers of changes.
type Counts struct {
	Pushed int64 `json:"pushed"`
	Pulled int64 `json:"pulled"`
	// Merged are those that changed a row.
	Merged int64 `json:"merged"`
	// Queued entered the outbox, and Answered were met with the source's values.
	Queued   int64 `json:"queued"`
	Answered int64 `json:"answered"`
	// Kept cannot be applied yet, and are tried again by every exchange.
	Kept int64 `json:"kept"`
}

// Plus returns the sum of c and d.
func (c Counts) Plus(d Counts) Counts {
	return Counts{c.Pushed + d.Pushed, c.Pulled + d.Pulled, c.Merged + d.Merged, c.Queued + d.Queued, c.Answered + d.Answered, c.Kept + d.Kept}
}

// exchange is the state of one Exchange.
type exchange struct {
	*Site
	result Result
	source *loaders.Source
	author uuid.UUID
	// startedAt is when the source's first exchange began. What a follower had by
	// then is no edit: it comes from a copy, or from when it had an API of its own.
	startedAt time.Time
	// owners are the authors whose changes hold the source's own values.
	owners map[uuid.UUID]bool
	// collections are those with a table at this follower, by entity and name.
	collections map[[2]string]collectionSchema
	// columnNames has the publisher's columns that are named otherwise than their
	// field, by entity and field.
	columnNames map[[2]string]string
	// schemaStored says that the storage has the schema that this site last wrote.
	schemaStored bool
	// keyCheck is stored once a file was read or written with the key.
	keyCheck string
	problems []error
}

// Exchange pulls what is new in the storage, merges it, and pushes this site's
// changes. It does all that a failure leaves possible; the error is nil only if
// the result is complete.
func (s *Site) Exchange(ctx context.Context, options Options) (Result, error) {
	x := &exchange{Site: s, result: Result{Source: s.name, Status: "complete", Errors: []string{}}}
	unlock, err := s.lock(ctx, !options.SkipIfBusy)
	if err != nil {
		return x.finish(err)
	}
	defer unlock()
	result, err := x.finish(x.run(ctx, options))
	_, saveErr := s.pool.Exec(ctx, `UPDATE freshet.replicas SET exchanged_at = clock_timestamp(), error = $2 WHERE source = $1`,
		s.name, db.Text(strings.Join(result.Errors, "\n")))
	if err == nil && saveErr != nil {
		return x.finish(saveErr)
	}
	return result, err
}

func (x *exchange) finish(last error) (Result, error) {
	err := errors.Join(append(x.problems, last)...)
	if err != nil {
		x.result.Status, x.result.Errors = "incomplete", strings.Split(err.Error(), "\n")
	}
	return x.result, err
}

// note records an error that does not end the exchange.
func (x *exchange) note(err error) {
	if err != nil {
		x.problems = append(x.problems, err)
	}
}

func (x *exchange) run(ctx context.Context, options Options) (err error) {
	if x.source, err = x.catalog.Source(ctx, x.name); err != nil {
		return err
	}
	if err := x.begin(ctx, options); err != nil {
		return err
	}
	if err := x.checkKey(ctx); err != nil {
		return err
	}
	dropped, err := x.droppedTables(ctx)
	if err != nil {
		return err
	}
	if err := x.round(ctx); err != nil {
		return err
	}
	if len(dropped) > 0 {
		// Only now does the storage have all of this site's changes to them.
		if err := x.forgetTables(ctx, dropped); err != nil {
			return err
		}
		x.problems = nil // it meets them again
		if err := x.round(ctx); err != nil {
			return err
		}
	}
	_, err = x.droppedTables(ctx) // to note those that now have rows
	return err
}

func (x *exchange) round(ctx context.Context) error {
	if err := x.pull(ctx); err != nil {
		return err
	}
	if err := x.recheckKey(ctx); err != nil {
		return err
	}
	if err := x.collect(ctx); err != nil {
		return fmt.Errorf("collect this site's changes: %w", err)
	}
	if err := x.merge(ctx); err != nil {
		x.note(fmt.Errorf("merge: %w", err))
	}
	// This passes what the merge has logged, and takes what it made this site's own.
	if err := x.collectLog(ctx); err != nil {
		return fmt.Errorf("collect this site's changes: %w", err)
	}
	return x.push(ctx)
}

func (x *exchange) view() layout.Site {
	return layout.Site{
		Files: x.files, Marks: marks{x.pool, x.name}, Author: x.author.String(),
		Shared: func(ctx context.Context) error {
			return x.renewAuthor(ctx, "another database has published under this one's author id")
		},
		Lost: func(ctx context.Context) error {
			x.result.Warnings = x.result.Warnings.With("the storage lacks files that this site wrote, so it publishes all rows again")
			return x.wantAll(ctx)
		},
	}
}

func (x *exchange) local() layout.Log { return &database{x.pool, x.name, &x.result.Counts} }

// pull reads both layouts, so that sites need not agree on one.
func (x *exchange) pull(ctx context.Context) error {
	began, err := db.Now(ctx, x.pool)
	if err != nil {
		return err
	}
	whole := true
	for _, step := range []func() error{
		func() error { return layout.Batching{Site: x.view()}.Deliver(ctx, x.local().Append) },
		func() error { return layout.Basic{Site: x.view()}.Deliver(ctx, x.local().Append) },
		// Schemas are written before changes and read after them, so they cover them.
		func() error { return x.pullSchemas(ctx) },
	} {
		err := step()
		if _, partly := errors.AsType[*layout.FileErrors](err); partly {
			whole = false
			x.note(err)
		} else if err != nil {
			return err
		}
	}
	if err := x.useSchemas(ctx); err != nil || !whole {
		return err
	}
	_, err = x.pool.Exec(ctx, `UPDATE freshet.replicas SET pulled_at = $2 WHERE source = $1`, x.name, began)
	return err
}

func (x *exchange) push(ctx context.Context) error {
	if err := x.pushSchema(ctx); err != nil {
		return err
	}
	var remote layout.Log = layout.Batching{Site: x.view()}
	if x.settings.Layout == "basic" {
		remote = layout.Basic{Site: x.view()}
	}
	if err := x.local().Deliver(ctx, remote.Append); err != nil || x.result.Pushed == 0 {
		return err
	}
	return x.trustKey(ctx)
}
