// Package feed turns the change log into UPDATES: documents that hold exactly
// the fields that changed.
package feed

import (
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// The number of changes or records that one page is made of.
const (
	DefaultLimit = 1000
	MaxLimit     = 10000
)

// Module is the client's merge in JavaScript.
//
//go:embed client/freshet-updates.js
var Module string

// Declarations holds the types of Module.
//
//go:embed client/freshet-updates.d.ts
var Declarations string

// Feed reads the updates of a database's sources. It keeps no connection and no
// transaction between pages, so a slow reader holds nothing up.
type Feed struct {
	pool    *pgxpool.Pool
	watches watches
}

// New returns the feed of a database.
func New(pool *pgxpool.Pool) *Feed {
	return &Feed{pool: pool, watches: watches{bySource: map[string]*watch{}}}
}

// Page is one answer of the feed.
type Page struct {
	Updates Updates
	Cursor  string
	// More says that the next page may be ready without waiting.
	More bool
}

// Read returns the page after the cursor since. "now" gives only a cursor, and
// "" starts with the current state. The error is changelog.ErrBadCursor or
// changelog.ErrExpired for a cursor that cannot be used.
func (f *Feed) Read(ctx context.Context, source, since string, limit int) (Page, error) {
	if since == "" || since == "now" {
		now, err := changelog.Now(ctx, f.pool, source)
		if err != nil || since == "now" {
			return Page{Cursor: now.String()}, err
		}
		return f.readState(ctx, source, stateCursor{log: now}, limit)
	}
	if strings.Contains(since, stateSeparator) {
		at, err := parseStateCursor(since)
		if err == nil {
			err = changelog.Check(ctx, f.pool, source, at.log)
		}
		if err != nil {
			return Page{}, err
		}
		return f.readState(ctx, source, at, limit)
	}
	at, err := changelog.ParseCursor(since)
	if err != nil {
		return Page{}, err
	}
	page, err := changelog.Read(ctx, f.pool, source, at, limit)
	if err != nil {
		return Page{}, err
	}
	updates, err := updatesOf(ctx, f.pool, source, page.Changes)
	return Page{Updates: updates, Cursor: page.Next.String(), More: page.More}, err
}

// Follow calls send with the page after since, then with each page that has
// updates, and with one that has none whenever it has been quiet for that long.
// It returns the first error, which is ctx's when that ends.
func (f *Feed) Follow(ctx context.Context, source, since string, limit int, quiet time.Duration, send func(Page) error) error {
	wake, leave := f.watches.join(f.pool, source)
	defer leave()
	timer := time.NewTimer(quiet)
	defer timer.Stop()
	for due := true; ; {
		page, err := f.Read(ctx, source, since, limit)
		if err != nil {
			return err
		}
		if due || page.Updates != nil {
			if err := send(page); err != nil {
				return err
			}
			timer.Reset(quiet)
		}
		if since, due = page.Cursor, false; page.More {
			continue
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-wake:
		case <-timer.C:
			due = true
		}
	}
}

// OfTransaction returns what tx has changed in a source so far.
func OfTransaction(ctx context.Context, tx pgx.Tx, source string) (Updates, error) {
	changes, err := changelog.OfTransaction(ctx, tx, source)
	if err != nil {
		return nil, fmt.Errorf("read the changes just made: %w", err)
	}
	return updatesOf(ctx, tx, source, changes)
}

func updatesOf(ctx context.Context, q db.Querier, source string, changes []changelog.Logged) (Updates, error) {
	columns := map[string][]string{}
	if slices.ContainsFunc(changes, func(c changelog.Logged) bool { return c.Insert }) {
		tables, err := readTables(ctx, q, source)
		if err != nil {
			return nil, err
		}
		for _, t := range tables {
			columns[t.Entity] = t.Columns
		}
	}
	return fold(changes, columns), nil
}
