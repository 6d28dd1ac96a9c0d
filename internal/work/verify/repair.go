package verify

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// A repair writes no row itself. It has an ordinary run load what differs, so that
// all that guards a sync guards it too, and then compares those records again.

// repair is how far a repair has got.
type repair struct {
	// Found counts the records that differed.
	Found int64 `json:"found,omitempty"`
	// After is the loader, parent and id of the last difference that was marked.
	After [3]string `json:"after"`
	// List says that the list showed a difference, and Scan that the run has to read all of it.
	List bool   `json:"list,omitempty"`
	Scan bool   `json:"scan,omitempty"`
	Run  string `json:"run,omitempty"`
	// Done says that the run has ended. Errors counts the check's up to then.
	Done   bool `json:"done,omitempty"`
	Errors int  `json:"errors,omitempty"`
}

// mark invalidates the next of the records that differ.
func (c *check) mark(ctx context.Context, tx pgx.Tx) error {
	const stride = 1000
	after := c.Repair.After
	found, err := db.Collect[difference](ctx, tx, `
		SELECT json_build_object('loader', loader, 'parent', parent, 'id', id, 'cause', cause) FROM freshet.verify_differences
		WHERE check_id = $1 AND NOT earlier AND (loader, parent, id) > ($2, $3, $4) AND `+blamed+`
		ORDER BY loader, parent, id LIMIT $5`, c.id, after[0], after[1], after[2], stride)
	if err != nil || len(found) == 0 {
		c.Step = stepReload
		return err
	}
	loader := found[0].Loader
	var ids, parents, removed []string
	for _, d := range found {
		if d.Loader != loader {
			break
		}
		c.Repair.After, c.Done = [3]string{d.Loader, d.Parent, d.ID}, c.Done+1
		if d.Cause != causeNoID {
			ids = append(ids, d.ID)
		}
		if d.Cause == causeRemoved {
			removed = append(removed, d.ID)
		}
		parents = append(parents, d.Parent)
	}
	if len(removed) > 0 { // with the row, the values of all loaders are gone
		fields, _ := c.table.Supplied()
		if _, err := syncmeta.Mark(ctx, tx, c.table, syncmeta.IDs(removed), fields, true); err != nil {
			return err
		}
	}
	return c.invalidate(ctx, tx, loader, ids, slices.Compact(parents))
}

// invalidate has a loader load records again, with no hash or validator to cut that short.
func (c *check) invalidate(ctx context.Context, tx pgx.Tx, loader string, ids, parents []string) (err error) {
	t, records, marked := c.table, c.table, ids
	collection := t.Collection(loader)
	if collection != nil {
		if records, err = c.Catalog.TableIn(ctx, tx, t.Source, collection.Entity); err != nil {
			return err
		}
		marked = parents
	}
	if err := syncmeta.Distrust(ctx, tx, records, ids); err != nil {
		return err
	}
	if loader == catalog.ListLoader {
		c.Repair.List, c.Repair.Scan = true, c.Listed || t.Entity.Get == nil
	}
	scanned := loader == catalog.ListLoader && c.Repair.Scan
	if scanned || collection != nil {
		if err := syncmeta.DistrustPages(ctx, tx, records); err != nil || scanned {
			return err
		}
	}
	slots := t.SlotsOf(loader)
	fields, _ := t.Supplied() // by name, since a mark for all fields leaves out the static ones
	fields = slices.DeleteFunc(fields, func(f catalog.Field) bool { return !slices.Contains(slots, f.Slot) })
	_, err = syncmeta.Mark(ctx, tx, t, syncmeta.IDs(marked), fields, true)
	return err
}

// reload starts the run, and once that has ended begins the second comparison.
func (c *check) reload(ctx context.Context) error {
	if c.Repair.Run == "" {
		req := ledger.Request{Kind: ledger.Heal, Entity: c.task.Entity}
		if c.Repair.Scan {
			req.Kind, req.Mode = ledger.Sync, loaders.ModeOngoing
		}
		id, _, err := c.Runs.Start(ctx, c.task.Source, req)
		if err != nil {
			return fmt.Errorf("start the repair: %w", err)
		}
		c.Repair.Run, c.Done = id, 0
		return c.commit(ctx, func(context.Context, pgx.Tx) error { return nil })
	}
	run, err := c.Runs.View(ctx, c.Repair.Run)
	if err != nil {
		return err
	}
	if !run.Ended() {
		return c.idle()
	}
	for _, problem := range slices.Concat(run.Errors, run.Warnings) {
		c.note("the repair's run says: %s", problem)
	}
	c.Requests += run.Requests
	c.Repair.Done, c.Repair.Errors = true, len(c.Errors)
	return c.commit(ctx, func(ctx context.Context, tx pgx.Tx) error {
		batch := &pgx.Batch{}
		batch.Queue(`DELETE FROM freshet.verify_differences WHERE check_id = $1 AND earlier`, c.id)
		batch.Queue(`UPDATE freshet.verify_differences SET earlier = true WHERE check_id = $1 AND `+blamed, c.id)
		if err := tx.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
		if err := empty(ctx, tx, []int64{c.id}, "seen"); err != nil {
			return err
		}
		return c.plan(ctx, tx)
	})
}
