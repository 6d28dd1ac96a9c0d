package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/tally"
)

// Batch is a set of answers from one loader, to be written in one transaction.
type Batch struct {
	// InsertOnly leaves the refs that are already stored as they are.
	InsertOnly bool
	// Rebuild writes rows as if they were new: an absent key clears its field.
	Rebuild bool
	// MarkTargets has unknown targets of ref fields loaded at once. Otherwise
	// they wait for a later step of the run.
	MarkTargets bool
	// PassBegan is set for a page of a list, to learn Result.Relisted.
	PassBegan time.Time
	// ExpectNew is a guess that SyncMeta has none of the refs, which saves looking
	// for them. A wrong one costs a second attempt.
	ExpectNew bool
	// First runs before anything is read or written, with the table as it is then.
	First func(ctx context.Context, tx pgx.Tx, t *Table) error
	// Turn runs once the rows are written, before what batches of one entity share is touched.
	Turn func(ctx context.Context) error
	// Then runs next. Its error rolls everything back.
	Then func(ctx context.Context, tx pgx.Tx, result *Result) error
	// Last adds statements to the last round trip before the commit.
	Last func(statements *pgx.Batch)

	table   *Table
	loader  string
	slots   []int16
	child   bool
	salt    uint64
	items   []*item
	byID    map[string]*item
	noID    []rejection
	arena   []byte
	members []member // of the record being converted
	keys    []knownKey
	drift   *drift
}

// Result is what writing a Batch did.
type Result struct {
	tally.Counts
	// Rejected holds, by id, why the database refused a record.
	Rejected map[string]error
	// Relisted says that the list had already given one of the refs since
	// Batch.PassBegan: records have moved between its pages.
	Relisted bool
	// NewRefs counts the refs that SyncMeta did not have.
	NewRefs  int
	Warnings tally.Notes
	// Marked holds the entities that have new invalidations to serve.
	Marked []string

	live int64
	lags []time.Duration
}

type answerKind uint8

const (
	stored    answerKind = iota // a record
	unchanged                   // the source vouches for what is stored
	gone                        // the source has no such ref
	empty                       // the loader has no values for the ref
)

type item struct {
	id        string
	kind      answerKind
	record    []byte
	began     time.Time
	validator string
	hash      int64

	// The record as columns; see convert.
	values    [][]byte
	misfits   map[string]json.RawMessage
	tombstone bool
	wide      bool // some values are in misfits only for lack of room
	repaired  int64
	problem   error
}

type rejection struct {
	record []byte
	reason error
}

// NewBatch returns an empty batch for ListLoader, GetLoader or a named loader.
func (t *Table) NewBatch(loader string) *Batch {
	b := &Batch{table: t, loader: loader, slots: t.slotNumbers(loader), byID: map[string]*item{}}
	// A record that is the same to the byte means the same row only under the
	// same definition, and as long as no column had to be made anew.
	b.salt = xxhash.Sum64String(t.Definition + loader + t.since(ownSlot).UTC().String())
	return b
}

// NewChildBatch returns an empty batch for records that a collection supplied.
func (t *Table) NewChildBatch() *Batch {
	b := t.NewBatch(ListLoader)
	b.child, b.salt = true, ^b.salt
	if t.Entity.List != nil || t.Entity.Get != nil {
		b.slots = []int16{ownSlot, getSlot}
	}
	return b
}

var errNoObject = errors.New("it is not a JSON object")

// AddRecords adds the records of a page whose request began at the given time,
// and returns their ids. Those without one are set aside when b is written.
func (b *Batch) AddRecords(records []json.RawMessage, began time.Time) []string {
	ids := make([]string, 0, len(records))
	items := make([]item, len(records))
	b.items = slices.Grow(b.items, len(records))
	if len(b.byID) == 0 {
		b.byID = make(map[string]*item, len(records))
	}
	for i, record := range records {
		id, err := "", errNoObject
		if isObject(record) {
			id, err = b.table.RecordID(record)
		}
		if err != nil {
			b.noID = append(b.noID, rejection{record, err})
			continue
		}
		items[i] = item{id: id, record: record, began: began}
		b.add(&items[i])
		ids = append(ids, id)
	}
	return ids
}

// Add adds the record that the source gave for a ref.
func (b *Batch) Add(id string, record []byte, validator string, began time.Time) {
	b.add(&item{id: id, record: record, validator: validator, began: began})
}

// AddUnchanged renews refs for which the source vouches that they are as stored.
func (b *Batch) AddUnchanged(ids []string, began time.Time) {
	for _, id := range ids {
		b.add(&item{id: id, kind: unchanged, began: began})
	}
}

// AddGone deletes a ref that the source no longer has. It is for the list and get.
func (b *Batch) AddGone(id string, began time.Time) { b.add(&item{id: id, kind: gone, began: began}) }

// AddEmpty clears a named loader's fields of a ref.
func (b *Batch) AddEmpty(id string, began time.Time) { b.add(&item{id: id, kind: empty, began: began}) }

// add keeps the last answer for each id.
func (b *Batch) add(it *item) {
	if it.kind == stored && b.own() {
		it.hash = int64(xxhash.Sum64(it.record) ^ b.salt) //nolint:gosec // only the bits matter
	}
	if earlier := b.byID[it.id]; earlier != nil {
		*earlier = *it
		return
	}
	b.byID[it.id] = it
	b.items = append(b.items, it)
}

// Table returns the snapshot that the batch was last read against.
func (b *Batch) Table() *Table { return b.table }

// Len returns the number of refs in the batch.
func (b *Batch) Len() int { return len(b.items) }

// own reports whether the batch supplies the entity's own fields.
func (b *Batch) own() bool { return b.slots[0] == ownSlot }

// text views bytes that are never changed as a string, without a copy.
func text(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) } //nolint:gosec // see above

// bytesOf undoes text. The result has no room to be appended to in place.
func bytesOf(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) } //nolint:gosec // see text

func isObject(record []byte) bool {
	return len(record) > 0 && record[0] == '{' || strings.HasPrefix(strings.TrimLeft(text(record), " \t\r\n"), "{")
}

// lookup returns the JSON at a dotted path, or at a key that is spelled like
// the whole path, or "".
func lookup(record, path string) string {
	key, below, nested := strings.Cut(path, ".")
	if nested {
		if raw := lookup(gjson.Get(record, gjson.Escape(key)).Raw, below); raw != "" {
			return raw
		}
	}
	if raw := jsonscan.First(record, path); raw != "" { // where most records have their id
		return raw
	}
	return gjson.Get(record, gjson.Escape(path)).Raw
}

// since returns the time before which a load did not supply all of a slot's fields.
func (t *Table) since(slot int16) time.Time {
	since := *cmp.Or(t.Slots[slot].Since, &time.Time{})
	for _, fields := range [][]Field{t.Fields(), t.collections} {
		for _, f := range fields {
			if f.Slot == slot && f.Since != nil && f.Since.After(since) {
				since = *f.Since
			}
		}
	}
	return since
}
