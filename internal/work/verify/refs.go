package verify

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/loaders"
)

var errNoAnswer = errors.New("the answer to its batch leaves it out")

// askRefs makes one call of get or of a named loader. If the source refuses a
// batch, its items are left without an answer, to be asked for one by one.
func (c *calls) askRefs(ctx context.Context, items []*item) {
	l, isGet := c.table.Loader(c.loader()), c.loader() == catalog.GetLoader
	targets := make([]loaders.Target, len(items))
	for i, it := range items {
		targets[i] = *it.target
	}
	var given []loaders.Answer
	err := c.call(ctx, func(ctx context.Context) (err error) {
		given, err = l.Load(ctx, targets)
		return err
	})
	byID := make(map[string]loaders.Answer, len(given))
	for _, a := range given {
		if a.ID == "" && l.BatchSize > 1 {
			a.ID, _ = c.table.RecordID(a.Record)
		}
		if a.ID == "" && len(items) == 1 {
			a.ID = items[0].id
		}
		byID[a.ID] = a
	}
	for _, it := range items {
		a, answered := byID[it.id]
		if err != nil {
			a, answered = loaders.Answer{Err: err}, true
		}
		notFound := errors.Is(a.Err, loaders.ErrNotFound)
		switch {
		case err != nil && len(items) > 1 && !caller.Retryable(err) && !caller.SourceAtFault(err):
			it.Alone = true
		case isGet && (notFound || a.Err == nil && c.isAnother(it.id, a.Record)):
			it.record = &convert.Record{ID: it.id, Kind: convert.Gone}
		case !isGet && l.Optional && (notFound || !answered):
			it.record = &convert.Record{ID: it.id, Kind: convert.Empty}
		case !answered:
			it.err = errNoAnswer
		case a.Err != nil:
			it.err = a.Err
		case a.NotModified:
			it.err = errNotAsked
		default:
			it.record = &convert.Record{ID: it.id, JSON: a.Record}
		}
	}
}

// isAnother reports whether a record is that of another id, as after a redirect.
func (c *check) isAnother(id string, record []byte) bool {
	other, err := c.table.RecordID(record)
	return err == nil && other != id
}

func (c *check) settleRefs(ctx context.Context, tx pgx.Tx, items []*item) error {
	var records []*convert.Record
	var ids []string
	for _, it := range items {
		if it.record != nil {
			records, ids = append(records, it.record), append(ids, it.id)
		}
	}
	if len(records) == 0 {
		return nil
	}
	look := c.newLook(c.table, "")
	if c.loader() == catalog.GetLoader && c.table.Entity.List != nil {
		listed, err := db.Collect[string](ctx, tx, `
			SELECT id FROM unnest($2::text[]) u (id)
			WHERE EXISTS (SELECT FROM freshet.verify_seen WHERE check_id = $1 AND loader = 'list' AND parent = '' AND id = u.id OFFSET 0)`, c.id, ids)
		if err != nil {
			return err
		}
		look.listed = setOf(listed)
	}
	found, err := look.compare(ctx, tx, records)
	if err != nil {
		return err
	}
	fresh, err := look.keep(ctx, tx, ids, found)
	if err != nil {
		return err
	}
	for _, it := range items {
		if it.record == nil {
			continue
		}
		// Where the list lacks a record too, the source has been asked twice already.
		agreed := c.Listed && it.record.Kind == convert.Gone
		it.err, it.Again = it.record.Problem, !it.Again && fresh[it.id] && !agreed
		it.done = !it.Again
	}
	return c.countChecked(ctx, tx, ids)
}

// countChecked counts those of the entity's records that no step has counted yet.
func (c *check) countChecked(ctx context.Context, tx pgx.Tx, ids []string) error {
	if c.Repair.Done {
		return nil
	}
	tag, err := tx.Exec(ctx, `
		INSERT INTO freshet.verify_seen (check_id, loader, parent, id)
		SELECT $1, '', '', u.id FROM unnest($2::text[]) u (id)
		WHERE NOT EXISTS (SELECT FROM freshet.verify_seen WHERE check_id = $1 AND loader = 'list' AND parent = '' AND id = u.id OFFSET 0)
		ON CONFLICT DO NOTHING`, c.id, ids)
	c.Checked += tag.RowsAffected()
	return err
}

// settleAbsent takes the rows that a whole list lacks for extra, where there is no get to ask.
func (c *check) settleAbsent(ctx context.Context, tx pgx.Tx, items []*item) error {
	ids := make([]string, len(items))
	for i, it := range items {
		ids[i], it.done = it.id, true
	}
	origins, err := syncmeta.Origins(ctx, tx, c.table, ids)
	if err != nil {
		return err
	}
	// A child that only a collection has supplied is not the list's to miss.
	ids = slices.DeleteFunc(ids, func(id string) bool { return !origins[id].GottenAt.IsZero() && !origins[id].Listed() })
	records := make([]*convert.Record, len(ids))
	for i, id := range ids {
		records[i] = &convert.Record{ID: id, Kind: convert.Gone}
	}
	look := c.newLook(c.table, "")
	found, err := look.compare(ctx, tx, records)
	if err == nil {
		_, err = look.keep(ctx, tx, ids, found)
	}
	if err == nil {
		err = c.countChecked(ctx, tx, ids)
	}
	if err != nil {
		return err
	}
	return c.save(ctx, tx, items)
}

func setOf(ids []string) map[string]bool {
	set := make(map[string]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}
