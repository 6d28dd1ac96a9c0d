package outbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/loaders"
)

// maxFirstWait is the longest that an operation is held for the rate limit
// before its first request. Later ones wait it out, or that one would be wasted.
const maxFirstWait = 2 * time.Second

// prepare readies the operation for its requests.
func (a *attempt) prepare(ctx context.Context) error {
	if a.op.Forced {
		a.server = a.op.server()
	}
	if err := a.followReplacedIDs(ctx); err != nil {
		return err
	}
	needs := a.write.Needs
	if get := a.table.Entity.Get; get != nil {
		needs = slices.Concat(needs, get.Needs)
	}
	a.fields = map[string]string{}
	for _, need := range needs {
		// The row may hold later edits, so the operation's own values come first.
		if i := a.table.Column(need); i >= 0 {
			name := a.table.Columns[i].Column
			if value := gjson.ParseBytes(a.op.Changes[name]); value.Type != gjson.Null {
				a.fields[need] = value.String()
				continue
			}
		}
		targets, _, err := a.collections.Targets(ctx, a.table, []string{a.op.RecordID}, []string{need})
		if err != nil {
			return err
		}
		for _, target := range targets {
			maps.Copy(a.fields, target.Fields)
		}
	}
	return nil
}

// plain returns the request for the edit as it was made.
func (a *attempt) plain() loaders.Operation {
	record := a.server.record
	if record == nil {
		record = baseRecord(a.table, a.op, nil)
	}
	return a.request(a.op.Kind, overlay(a.table, record, a.op.Changes, record, true), a.editedKeys(), false)
}

// anew returns the request for a create whose id is that of a deleted record,
// of which it keeps nothing. A source that refused the create wants that record as the base.
func (a *attempt) anew(refused bool) loaders.Operation {
	record := overlay(a.table, nil, a.op.Changes, a.server.record, true)
	if !refused {
		return a.request(loaders.Create, record, a.editedKeys(), false)
	}
	local, server := conflict.Parse(record), conflict.Parse(a.server.record)
	for key := range strings.SplitSeq(a.table.Entity.Tombstone, "|") {
		if server[key] != nil {
			local[key] = null
		}
	}
	return a.request(loaders.Update, local.JSON(), conflict.Differing(local, server), false)
}

// forced returns the request that puts the edit through whatever the source has.
func (a *attempt) forced() loaders.Operation {
	kind, c := a.op.Kind, a.conflict()
	if kind == loaders.Create && !a.op.Temporary {
		kind = loaders.Update
	}
	// A source that knows no force is given its own version back.
	local, server := conflict.Parse(c.Local), conflict.Parse(c.Server)
	for key := range strings.SplitSeq(a.write.Version, "|") {
		if server[key] != nil {
			local[key] = server[key]
		}
	}
	return a.request(kind, local.JSON(), a.editedKeys(), true)
}

func (a *attempt) editedKeys() []string {
	var keys []string
	for _, f := range a.table.Fields() {
		if a.op.Changes[f.Column] != nil {
			keys = append(keys, topKey(f))
		}
	}
	return keys
}

// unseenKeys returns the edited keys that the server's record says nothing about,
// such as those of a named loader. That it lacks one does not show that it has
// been cleared, unless an earlier attempt may have cleared a field of its own.
func (a *attempt) unseenKeys() []string {
	var keys []string
	for _, f := range a.table.Fields() {
		if a.op.Changes[f.Column] != nil && valueIn(a.table, a.server.record, f) == nil && (!f.Own() || a.op.Attempts == 1) {
			keys = append(keys, topKey(f))
		}
	}
	return keys
}

// request returns an operation whose base is the latest known record.
func (a *attempt) request(kind loaders.OperationKind, record json.RawMessage, keys []string, force bool) loaders.Operation {
	base := a.server
	if base.record == nil && base.validator == "" && base.stated == nil && !force {
		base = version{record: baseRecord(a.table, a.op, nil), validator: a.op.BaseValidator}
	}
	op := loaders.Operation{Kind: kind, Target: a.target(a.op.RecordID), Force: force}
	if kind != loaders.Delete {
		op.Record, op.Changes = record, changesOf(record, keys)
	}
	if kind != loaders.Create {
		op.Version, op.Target.Validator = base.token(a.write), base.validator
	} else {
		// The row's own key may hold temporary ids, its own or a target's.
		for i, c := range a.table.Key {
			op.Target.Key[i] = gjson.ParseBytes(a.op.Changes[a.table.Columns[c].Column]).String()
		}
		if op.Target.ID = catalog.JoinID(op.Target.Key); a.op.Temporary {
			op.Target.ID = ""
		}
	}
	// A server that caches answers by key must never see one key with two requests.
	content := fmt.Appendf(nil, "%s %d %s %t %q %s %s", a.op.ID, a.op.Round, kind, force, op.Target.Validator, op.Version, op.Record)
	op.IdempotencyKey = uuid.NewSHA1(uuid.Nil, content).String()
	return op
}

func (a *attempt) target(id string) loaders.Target {
	return loaders.Target{ID: id, Key: a.table.SplitID(id), Fields: a.fields}
}

// call makes one call of the source, under its limits.
func (a *attempt) call(ctx context.Context, label string, fn func(context.Context) error) error {
	call := caller.Call{Source: a.source, Entity: a.op.Entity, Loader: label, Urgent: true, Stop: a.stop}
	if a.requests == 0 {
		call.MaxWait = maxFirstWait
	}
	requests, err := a.caller.Do(ctx, call, fn)
	a.requests += requests
	return err
}

// senderOf returns the function that sends a kind of operation, or nil.
func senderOf(w *loaders.Write, kind loaders.OperationKind) func(context.Context, loaders.Operation) (loaders.Receipt, error) {
	switch {
	case w == nil:
		return nil
	case kind == loaders.Create:
		return w.Create
	case kind == loaders.Update:
		return w.Update
	default:
		return w.Delete
	}
}

func (a *attempt) send(ctx context.Context, op loaders.Operation) (receipt loaders.Receipt, err error) {
	if batched := a.batched; batched != nil {
		a.batched = nil
		return *batched, batched.Err
	}
	send := senderOf(a.write, op.Kind)
	if send == nil {
		return receipt, loaders.Permanent(fmt.Errorf("%s has no write.%s; add it and retry, or discard the operation", a.table, op.Kind))
	}
	err = a.call(ctx, string(op.Kind), func(ctx context.Context) (err error) {
		if receipt, err = send(ctx, a.outgoing(op)); err == nil {
			err = receipt.Err
		}
		return err
	})
	return receipt, err
}

// read learns the source's record, if there is a way to.
func (a *attempt) read(ctx context.Context, id string) error {
	get := a.table.Entity.Get
	if get == nil && a.write.Read == nil {
		return nil
	}
	var answer loaders.Answer
	err := a.call(ctx, catalog.GetLoader, func(ctx context.Context) (err error) {
		if get == nil {
			answer, err = a.write.Read(ctx, a.target(id))
			return err
		}
		answers, err := get.Load(ctx, []loaders.Target{a.target(id)})
		if err == nil && len(answers) == 0 {
			return loaders.ErrNotFound
		} else if err == nil {
			answer = answers[0]
		}
		return err
	})
	if err := errors.Join(err, answer.Err); err != nil {
		return err
	}
	if answer.Record != nil {
		a.server = version{record: answer.Record, validator: answer.Validator}
	}
	return nil
}

// sendBatch makes the first request of those attempts that can share one. Each
// then goes on by itself, with its part of the answer.
func sendBatch(ctx context.Context, attempts []*attempt) {
	attempts = slices.DeleteFunc(slices.Clone(attempts), func(a *attempt) bool {
		return a.write.Batch == nil || a.op.Forced || a.needsRead() || senderOf(a.write, a.op.Kind) == nil
	})
	if len(attempts) == 0 {
		return
	}
	ops := make([]loaders.Operation, len(attempts))
	for i, a := range attempts {
		ops[i] = a.outgoing(a.plain())
	}
	var receipts []loaders.Receipt
	first := attempts[0]
	err := first.call(ctx, "batch", func(ctx context.Context) (err error) {
		if receipts, err = first.write.Batch(ctx, ops); err == nil && len(receipts) != len(ops) {
			err = fmt.Errorf("a batch of %d operations got %d receipts", len(ops), len(receipts))
		}
		return err
	})
	if err != nil && !caller.Retryable(err) && !caller.SourceAtFault(err) {
		first.log.Warn("a batch was refused, so its operations go one by one", "source", first.op.Source, "error", err)
		return
	}
	for i, a := range attempts {
		if a.batched = (&loaders.Receipt{Err: err}); err == nil {
			a.batched = &receipts[i]
		}
	}
}
