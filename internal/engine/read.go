package engine

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/runs"
)

const (
	// AnyAge has Read answer with what is stored.
	AnyAge time.Duration = -1

	readTimeout = 20 * time.Second
	readPoll    = 15 * time.Millisecond
)

// Record is a row with the freshness of its fields.
type Record struct {
	ID     string
	Values usertable.Values
	// Fields is by column name. It is empty for a deleted or local record.
	Fields map[string]syncmeta.FieldState
}

// ReloadError says that Read could not get fields as fresh as it was asked to.
type ReloadError struct {
	Reason string
	// TimedOut says that no load failed, but none ended in time.
	TimedOut bool
}

func (e *ReloadError) Error() string { return "the record could not be reloaded: " + e.Reason }

// Read returns a record, deleted or not, after the fleet's workers have reloaded
// those of its fields that are invalidated, never synced, or not static and
// older than maxAge. Readers of one record share its loads. A record that the
// mirror lacks is an *UnknownError, and a failed reload a *ReloadError.
func (e *Engine) Read(ctx context.Context, source, entity, id string, maxAge time.Duration) (*Record, error) {
	t, err := e.Table(ctx, source, entity)
	if err != nil {
		return nil, err
	}
	if id, err = t.ParseID(id); err != nil {
		return nil, err
	}
	if maxAge != AnyAge && !t.Source.Local {
		if err := e.reload(ctx, t, id, maxAge); err != nil {
			return nil, err
		}
		if t, err = e.Table(ctx, source, entity); err != nil { // the reload may have added columns
			return nil, err
		}
	}
	// The times are read first, so that the values are no older than they say.
	states, err := syncmeta.States(ctx, e.Pool, t, []string{id})
	if err != nil {
		return nil, err
	}
	rows, err := usertable.Read(ctx, e.Pool, t, []string{id}, usertable.NoLock)
	if err != nil {
		return nil, err
	}
	if rows[id] == nil {
		return nil, &UnknownError{Kind: "record", Name: id}
	}
	if maxAge != AnyAge && states[id] == nil && members.NeedsParent(t) && string(rows[id][catalog.DeletedAt]) == "null" {
		return nil, &ReloadError{Reason: "only a parent leads to the record, and no parent holds it any longer"}
	}
	return &Record{ID: id, Values: rows[id], Fields: states[id]}, nil
}

func (e *Engine) reload(ctx context.Context, t *catalog.Table, id string, maxAge time.Duration) error {
	asked, underWay, err := syncmeta.UnderWay(ctx, e.Pool, t, id)
	if err != nil {
		return err
	}
	r := &reloading{Engine: e, table: t, id: id, asked: asked, demanded: map[int16]bool{}, earlier: underWay, excused: map[string]time.Time{}}
	for deadline := time.Now().Add(readTimeout); ; {
		older, err := syncmeta.OlderThan(ctx, e.Pool, t, id, asked.Add(-maxAge), asked)
		if err != nil || len(older) == 0 {
			return err
		}
		if fresh := slices.DeleteFunc(slices.Clone(older), func(slot int16) bool { return r.demanded[slot] }); len(fresh) > 0 {
			if err := e.Runs.Demand(ctx, t, id, fresh, asked.Add(-maxAge)); err != nil {
				return err
			}
			for _, slot := range fresh {
				r.demanded[slot] = true
			}
		}
		if err := r.failure(ctx); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return &ReloadError{TimedOut: true, Reason: fmt.Sprintf(
				"no load ended within %s; the source may be slow or rate limited, or no worker may be running", readTimeout)}
		}
		select {
		case <-time.After(readPoll):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// reloading is one reader's wait for the loads of a record.
type reloading struct {
	*Engine
	table *catalog.Table
	id    string
	asked time.Time
	// demanded holds the slots whose loads the reader has asked for.
	demanded map[int16]bool
	// earlier holds the loaders that were at work before it asked. Their failure
	// says no more about the present than their answer would, so it asks again.
	earlier map[string]bool
	// excused holds the times of those failures.
	excused map[string]time.Time
}

// failure returns the error of a load that began for the reader and has failed.
func (r *reloading) failure(ctx context.Context) error {
	t := r.table
	failures, _, err := syncmeta.Failures(ctx, r.Pool, t, r.id, len(t.Slots))
	if err != nil {
		return err
	}
	for _, f := range failures {
		failed, _ := t.Slot(f.Loader)
		loader := t.LoaderOf(failed.Number)
		if !f.FailedAt.After(syncmeta.Latest(r.asked, r.excused[loader])) {
			continue
		}
		for slot := range r.demanded {
			if t.LoaderOf(slot) != loader {
				continue
			}
			if !r.earlier[loader] {
				return &ReloadError{Reason: f.Error}
			}
			delete(r.demanded, slot)
		}
		r.earlier[loader], r.excused[loader] = false, f.FailedAt
	}
	if t.Entity.List == nil || !r.demanded[catalog.OwnSlot] {
		return nil
	}
	// The list may be paged for it, by a run.
	last, err := ledger.RecentRuns(ctx, r.Pool, t.Source.Name, new(runs.RefreshLane(t.Entity.Name, true)), 1)
	if err != nil || len(last) == 0 || last[0].EndedAt != nil && last[0].EndedAt.Before(r.asked) {
		return err
	}
	run, err := r.Run(ctx, last[0].ID)
	if err != nil {
		return err
	}
	if len(run.Steps) > 0 && run.Steps[0].Status == ledger.Incomplete && run.Steps[0].Done == 0 && len(run.Errors) > 0 {
		return &ReloadError{Reason: run.Errors[0]}
	}
	return nil
}
