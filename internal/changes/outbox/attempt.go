package outbox

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	resolutionTries = 3
	resolutionPause = 500 * time.Millisecond
)

// attempt is one try at taking an operation to its source.
type attempt struct {
	*pusher
	op    *operation
	table *catalog.Table
	write *loaders.Write
	// began is on the database's clock.
	began time.Time

	storing    chan struct{}     // holds a value for each attempt of its group that is storing its end
	fields     map[string]string // what its requests need
	server     version           // the latest that the source has shown
	batched    *loaders.Receipt  // the answer to its first request, if a batch made it
	requests   int64
	conflicted bool
	choice     loaders.Choice // how the conflict was last resolved
}

type verdict int

const (
	pushed     verdict = iota // the source has the edit
	dropped                   // the edit is given up
	unresolved                // a conflict waits for a person
	gone                      // the source no longer has the record
)

// outcome is how an attempt ends if no error ends it.
type outcome struct {
	verdict verdict
	// answer is the source's record from now on. If partial, it rests in part
	// on what was sent, not on what the source said.
	answer  version
	partial bool
	// id is the one that the source gave a created record.
	id     string
	reason string
	// ignored is what the source answered with success and did not do, if anything.
	ignored *omission
	// unseen is what only a later load can show to have been ignored.
	unseen *omission
}

// run returns the outcome, or an error: a rejection if it is permanent.
func (a *attempt) run(ctx context.Context) (outcome, error) {
	if a.needsRead() {
		if err := a.read(ctx, a.op.RecordID); errors.Is(err, loaders.ErrNotFound) && a.op.Kind != loaders.Create {
			return a.gone(err), nil
		} else if err != nil && !errors.Is(err, loaders.ErrNotFound) {
			return outcome{}, err
		}
	}
	var refusal *loaders.ConflictError
	for resolutions := 0; ; {
		request, end := a.plan(ctx, refusal)
		if end != nil {
			return *end, nil
		}
		if a.conflicted || refusal != nil {
			if resolutions++; resolutions > resolutionTries {
				return outcome{verdict: unresolved, reason: fmt.Sprintf("still refused after %d tries: %v", resolutionTries, refusal)}, nil
			}
			if resolutions > 1 && !sleep(ctx, resolutionPause) {
				return outcome{}, caller.ErrStopped
			}
		}
		receipt, err := a.send(ctx, request)
		var refused bool
		if refusal, refused = errors.AsType[*loaders.ConflictError](err); !refused {
			return a.conclude(ctx, request, receipt, err)
		}
		if err := a.learn(ctx, refusal); errors.Is(err, loaders.ErrNotFound) {
			return a.gone(err), nil
		} else if err != nil {
			return outcome{}, err
		}
		if !a.conflicted && a.server.record != nil && !a.diverged() &&
			a.server.validator == request.Target.Validator && bytes.Equal(a.server.token(a.write), request.Version) {
			// The base was current, so the source objects to something else.
			return outcome{}, loaders.Permanent(errors.New(refusal.Error()))
		}
	}
}

// needsRead reports whether only a look at the record can show a conflict.
func (a *attempt) needsRead() bool {
	switch {
	case a.op.Kind == loaders.Create:
		// An attempt whose answer was lost may have made it.
		return !a.op.Temporary && a.op.Attempts > 1 && !a.write.ChecksBase
	case !a.write.ChecksBase:
		return true
	}
	return a.op.BaseValidator == "" && version{record: a.op.BaseRecord}.token(a.write) == nil
}

func (a *attempt) diverged() bool {
	base := baseRecord(a.table, a.op, a.server.record)
	if a.op.Kind == loaders.Delete && a.op.BaseRecord == nil {
		// The row may be from the answer to a write, which often says more than a read does.
		base = conflict.Within(base, a.server.record)
	}
	return convert.IsTombstone(string(a.server.record), a.table.Entity.Tombstone) || a.op.Kind == loaders.Create ||
		conflict.Diverged(a.write, base, a.server.record)
}

// plan returns the next request in the light of what the source has shown, or
// the outcome if there is none to make.
func (a *attempt) plan(ctx context.Context, refusal *loaders.ConflictError) (loaders.Operation, *outcome) {
	known := a.server.record != nil
	if a.op.Forced {
		a.choice = loaders.AcceptClient
		return a.forced(), nil
	}
	if !known && refusal == nil {
		return a.plain(), nil
	}
	c := a.conflict()
	if known && c.Kind == loaders.Create && c.ServerDeleted {
		return a.anew(refusal != nil), nil
	}
	if known && conflict.Applied(a.write, c) && len(a.unseenKeys()) == 0 {
		return loaders.Operation{}, &outcome{verdict: pushed, answer: a.server}
	}
	if known && !a.diverged() {
		return a.plain(), nil
	}
	if !a.conflicted {
		a.conflicted = true
		a.events.Publish(events.ConflictDetected{Operation: a.op.event()})
	}
	resolution, reason := a.decide(ctx, c)
	a.choice = resolution.Choice
	switch resolution.Choice {
	case loaders.AcceptServer, loaders.Discard:
		return loaders.Operation{}, &outcome{verdict: dropped, answer: a.server}
	case loaders.AcceptClient:
		return a.forced(), nil
	case loaders.AcceptMerged:
		merged := conflict.Parse(resolution.Record)
		keys := conflict.Differing(conflict.Parse(c.Server), merged)
		keys = append(keys, slices.DeleteFunc(a.unseenKeys(), func(key string) bool { return merged[key] == nil })...)
		if len(keys) == 0 && c.Kind == loaders.Delete {
			return loaders.Operation{}, &outcome{verdict: dropped, answer: a.server}
		} else if len(keys) == 0 {
			return loaders.Operation{}, &outcome{verdict: pushed, answer: a.server}
		}
		return a.request(loaders.Update, resolution.Record, keys, false), nil
	}
	if refusal != nil {
		reason += "; " + refusal.Error()
	}
	return loaders.Operation{}, &outcome{verdict: unresolved, reason: reason}
}

// conflict returns the edit beside the server's record.
func (a *attempt) conflict() loaders.Conflict {
	server := a.server.record
	c := loaders.Conflict{
		Entity: a.op.Entity, ID: a.op.RecordID, Kind: a.op.Kind,
		Base:   overlay(a.table, baseRecord(a.table, a.op, server), a.op.Before, server, false),
		Server: server, ServerDeleted: convert.IsTombstone(string(server), a.table.Entity.Tombstone),
		EditedAt: a.op.EditedAt, ServerTime: a.server.time(a.table),
	}
	if c.Kind != loaders.Delete {
		c.Local = overlay(a.table, c.Base, a.op.Changes, server, true)
	}
	return c
}

// decide applies the strategy. The reason says why, should it defer.
func (a *attempt) decide(ctx context.Context, c loaders.Conflict) (resolution loaders.Resolution, reason string) {
	deferred := loaders.Resolution{Choice: loaders.Defer}
	defer func() {
		if cause := recover(); cause != nil {
			resolution, reason = deferred, fmt.Sprintf("the conflict hook panicked: %v", cause)
		}
	}()
	strategy := cmp.Or(a.write.Conflict, loaders.AutoPreserve)
	merges := strategy == loaders.AutoPreserve || strategy == loaders.Merge
	switch {
	case c.Kind == loaders.Create && !a.write.ChecksBase:
		return deferred, "the source already has another record with this id"
	case c.Server == nil && merges:
		return deferred, "the source did not say what it has, so there is nothing to merge with"
	}
	resolution, err := conflict.Decide(ctx, a.write, c)
	switch {
	case err != nil:
		return deferred, "the conflict hook failed: " + err.Error()
	case strategy == loaders.LastWriteWins:
		reason = "the record has changed at the source, and has no time of change to compare"
	case c.Kind == loaders.Delete:
		reason = "the record has changed at the source since it was deleted here"
	default:
		reason = "the record has changed at the source"
	}
	return resolution, reason
}

// learn finds out what the source has, after it refused a base.
func (a *attempt) learn(ctx context.Context, refusal *loaders.ConflictError) error {
	hadValidator := a.server.validator != "" || a.op.BaseValidator != ""
	a.server = version{record: refusal.Record, validator: refusal.Validator, stated: refusal.Version}
	if refusal.Record != nil && a.write.ChecksBase && (refusal.Validator != "" || !hadValidator) || a.op.Temporary {
		return nil
	}
	return a.read(ctx, a.op.RecordID)
}

// conclude makes the outcome of a request that met no conflict.
func (a *attempt) conclude(ctx context.Context, request loaders.Operation, receipt loaders.Receipt, err error) (outcome, error) {
	switch {
	case errors.Is(err, loaders.ErrNotFound) && request.Kind != loaders.Create:
		return a.confirmGone(ctx, err)
	case errors.Is(err, loaders.ErrNotFound):
		return outcome{}, loaders.Permanent(err)
	case err != nil:
		return outcome{}, err
	case request.Kind == loaders.Delete:
		return a.concludeDelete(ctx), nil
	}
	end := outcome{verdict: pushed, id: a.op.RecordID, answer: version{record: receipt.Record, validator: receipt.Validator}}
	if request.Kind == loaders.Create {
		if end.id, err = a.createdID(request, receipt); err != nil {
			return outcome{}, err
		}
	}
	prior := a.server.record
	judge := func(record json.RawMessage) *omission { return a.omitted(ctx, request, prior, record, false) }
	// A terse answer, such as the id alone, does not show what the source made of the edit.
	sent, answered := conflict.Parse(request.Record), conflict.Parse(receipt.Record)
	if receipt.Record != nil && !slices.ContainsFunc(conflict.Differing(sent, nil), func(key string) bool { return answered[key] == nil }) {
		end.ignored = judge(receipt.Record)
		return end, nil
	}
	if shown, ignored := a.readBack(ctx, end.id, judge); shown.record != nil {
		end.answer, end.ignored = shown, ignored
		return end, nil
	}
	if end.ignored = a.omitted(ctx, request, prior, receipt.Record, true); end.ignored == nil {
		end.unseen = a.unshown(ctx, request, prior, receipt.Record)
	}
	for key, value := range answered {
		sent[key] = value
	}
	end.answer.record, end.partial = sent.JSON(), true
	return end, nil
}

func (a *attempt) createdID(request loaders.Operation, receipt loaders.Receipt) (string, error) {
	if id, err := a.table.RecordID(receipt.Record); err == nil {
		return id, nil
	}
	if request.Target.ID != "" {
		return request.Target.ID, nil
	}
	if id, err := a.table.ParseID(receipt.ID); err == nil {
		return id, nil
	}
	return "", loaders.Permanent(errors.New("the source accepted the record, but its answer has no id. " +
		"Discard this operation and the next sync brings the record; set write.create.records to where the answer holds it"))
}

// confirmGone makes sure that it was the record that a write did not find, and not the route.
func (a *attempt) confirmGone(ctx context.Context, notFound error) (outcome, error) {
	a.server = version{}
	switch err := a.read(ctx, a.op.RecordID); {
	case err != nil && !errors.Is(err, loaders.ErrNotFound):
		return outcome{}, err
	case a.server.record != nil && !convert.IsTombstone(string(a.server.record), a.table.Entity.Tombstone):
		return outcome{}, loaders.Permanent(fmt.Errorf("%s; the record exists, so check the path of write.%s", notFound.Error(), a.op.Kind))
	}
	return a.gone(notFound), nil
}

func (a *attempt) gone(cause error) outcome {
	if a.op.Kind == loaders.Delete {
		return outcome{verdict: pushed}
	}
	a.server = version{}
	return outcome{verdict: gone, reason: "the record is gone from the source: " + cause.Error()}
}

func sleep(ctx context.Context, d time.Duration) (slept bool) {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
