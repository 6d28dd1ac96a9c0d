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

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// A source may answer with success and do nothing. This file finds out whether it did.

// secondLook is how long a source whose reads lag behind its writes is given to show an edit.
const secondLook = 500 * time.Millisecond

// omission is the part of an edit that its source has ignored.
type omission struct {
	// changes are the edit's values, and kept the source's. A delete has none.
	changes, kept usertable.Values
	reason        string
}

// before returns what the source had in a field when the request was made, of
// which prior is the record that it had shown.
func (a *attempt) before(prior json.RawMessage, f catalog.Field) json.RawMessage {
	if value := valueIn(a.table, prior, f); value != nil {
		return value
	}
	return a.op.Base[f.Column]
}

// omitted returns what a record shows to have been ignored of a request, or nil.
// A terse record says nothing by leaving a key out.
func (a *attempt) omitted(ctx context.Context, request loaders.Operation, prior, record json.RawMessage, terse bool) *omission {
	o := &omission{changes: usertable.Values{}, kept: usertable.Values{}}
	for _, f := range a.table.Fields() {
		if !a.shouldShow(f) {
			continue
		}
		sent, got := valueIn(a.table, request.Record, f), valueIn(a.table, record, f)
		if ignores(request.Kind, f, a.before(prior, f), sent, got) && (got != nil || !terse && a.everShown(ctx, f)) {
			o.changes[f.Column], o.kept[f.Column] = a.op.Changes[f.Column], orNull(got)
		}
	}
	if len(o.changes) == 0 {
		return nil
	}
	o.reason = notTaken(o.changes)
	return o
}

// unshown returns the part of a request about which a terse answer says nothing,
// with what the source had before, or nil.
func (a *attempt) unshown(ctx context.Context, request loaders.Operation, prior, answer json.RawMessage) *omission {
	o := &omission{changes: usertable.Values{}, kept: usertable.Values{}}
	for _, f := range a.table.Fields() {
		if !a.shouldShow(f) || valueIn(a.table, answer, f) != nil {
			continue
		}
		if before := orNull(a.before(prior, f)); string(before) != "null" || a.everShown(ctx, f) {
			o.changes[f.Column], o.kept[f.Column] = orNull(valueIn(a.table, request.Record, f)), before
		}
	}
	if len(o.changes) == 0 {
		return nil
	}
	return o
}

// shouldShow reports whether a field is edited, and the source's record should then show that.
func (a *attempt) shouldShow(f catalog.Field) bool {
	return a.op.Changes[f.Column] != nil && f.Own() && f.KeyPart == 0 && !conflict.KeptBySource(a.write, topKey(f))
}

// ignores reports whether a source that has got in a field has ignored what it was sent.
func ignores(kind loaders.OperationKind, f catalog.Field, before, sent, got json.RawMessage) bool {
	s, isTime := column.Time(string(sent))
	g, gotTime := column.Time(string(got))
	switch {
	case f.Type == loaders.Timestamp && isTime && gotTime && (s.Sub(g).Abs() < time.Second || s.Truncate(time.Minute).Equal(g)):
		return false
	case kind == loaders.Create:
		return conflict.Dropped(sent, got)
	}
	return conflict.Ignored(before, sent, got)
}

func notTaken(changes usertable.Values) string {
	return fmt.Sprintf(`the source answered with success, but did not take %s; if it takes a field under another key, name that with the field's "to"`,
		strings.Join(slices.Sorted(maps.Keys(changes)), ", "))
}

func orNull(value json.RawMessage) json.RawMessage {
	if len(value) == 0 {
		return null
	}
	return value
}

// everShown tells a key that the source leaves out when it is empty from one that
// can only be written, such as a password. In doubt the edit is told.
func (a *attempt) everShown(ctx context.Context, f catalog.Field) bool {
	if !f.Declared || f.Path != "" || f.InList || f.InGet {
		return true
	}
	var shown bool
	err := a.pool.QueryRow(ctx, `
		SELECT EXISTS (
			SELECT FROM `+a.table.SQL()+` t WHERE t.`+f.SQL()+` IS NOT NULL
			AND NOT EXISTS (SELECT FROM freshet.outbox o WHERE o.entity_id = $1 AND o.record_id = `+a.table.IDSQL("t")+`))`, a.table.ID).Scan(&shown)
	return shown || err != nil
}

// readBack reads a record that has just been written, and returns what judge finds
// to have been ignored. The edit has arrived, so no failure here may have it sent again.
func (a *attempt) readBack(ctx context.Context, id string, judge func(record json.RawMessage) *omission) (shown version, ignored *omission) {
	for look := range 2 {
		if look > 0 && (ignored == nil || !sleep(ctx, secondLook)) {
			break
		}
		a.server = version{}
		if err := a.read(ctx, id); errors.Is(err, loaders.ErrNotFound) {
			return version{}, nil
		} else if err != nil || a.server.record == nil {
			break
		}
		shown, ignored = a.server, judge(a.server.record)
	}
	return shown, ignored
}

// concludeDelete takes a delete for ignored if the record is still exactly as it
// was. Any change may be the source's way of deleting it.
func (a *attempt) concludeDelete(ctx context.Context) outcome {
	prior := a.server.record
	if prior == nil || a.write.ChecksBase || convert.IsTombstone(string(prior), a.table.Entity.Tombstone) {
		return outcome{verdict: pushed}
	}
	shown, ignored := a.readBack(ctx, a.op.RecordID, func(record json.RawMessage) *omission {
		if len(conflict.Differing(conflict.Parse(prior), conflict.Parse(record))) > 0 {
			return nil
		}
		return &omission{usertable.Values{}, usertable.Values{}, "the source answered with success, but still has the record unchanged; check write.delete"}
	})
	if ignored == nil {
		return outcome{verdict: pushed}
	}
	return outcome{verdict: dropped, answer: shown, ignored: ignored}
}
