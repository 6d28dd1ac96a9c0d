package store

import (
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
)

// Batch is a set of answers from one loader, to be written in one transaction.
// Set its fields before it is converted or written.
type Batch struct {
	// InsertOnly leaves the refs that are already stored as they are.
	InsertOnly bool
	// Rebuild writes rows as if they were new: an absent key clears its field.
	Rebuild bool
	// MarkTargets has unknown targets of ref fields loaded at once. Otherwise
	// they wait for a later step of the run.
	MarkTargets bool
	// PassBegan is set for a page of a list, to learn Result.Repeats and Result.Clashes.
	PassBegan time.Time
	// ExpectNew is a guess that SyncMeta has none of the refs, which saves looking
	// for them. A wrong one costs a second attempt.
	ExpectNew bool
	// MaySkip has rows left out that the user keeps locked for seconds, so that the
	// others are written. Write then sets Skipping; a caller that sets it spares the wait.
	MaySkip  bool
	Skipping *LockedError
	// Beside holds further tables whose refs the caller locks in the batch's transaction.
	Beside []*catalog.Table

	table     *catalog.Table
	loader    string
	slots     []int16
	child     bool
	salt      uint64
	items     []*item
	byID      map[string]*item
	noID      []rejection
	twins     twins
	converter *convert.Converter // nil until something is converted
}

// item is one answer of a batch.
type item struct {
	convert.Record
	began     time.Time
	validator string
	hash      int64
}

type rejection struct {
	record []byte
	reason error
}

// NewBatch returns an empty batch for ListLoader, GetLoader or a named loader.
func NewBatch(t *catalog.Table, loader string) *Batch {
	b := &Batch{table: t, loader: loader, slots: t.SlotsOf(loader), byID: map[string]*item{}}
	// A record that is the same to the byte means the same row only under the
	// same definition, and as long as no column had to be made anew.
	b.salt = xxhash.Sum64String(t.Shape() + loader + t.Since(catalog.OwnSlot).UTC().String())
	return b
}

// NewChildBatch returns an empty batch for records that a collection supplied.
func NewChildBatch(t *catalog.Table) *Batch {
	b := NewBatch(t, catalog.ListLoader)
	b.child, b.salt = true, ^b.salt
	if t.Entity.List != nil || t.Entity.Get != nil {
		b.slots = []int16{catalog.OwnSlot, catalog.GetSlot}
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
		if jsonscan.IsObject(record) {
			id, err = b.table.RecordID(record)
		}
		if err != nil {
			b.noID = append(b.noID, rejection{record, err})
			continue
		}
		items[i] = item{Record: convert.Record{ID: id, JSON: record}, began: began}
		b.add(&items[i])
		ids = append(ids, id)
	}
	return ids
}

// Add adds the record that the source gave for a ref.
func (b *Batch) Add(id string, record []byte, validator string, began time.Time) {
	b.add(&item{Record: convert.Record{ID: id, JSON: record}, validator: validator, began: began})
}

// AddPartial is Add for what may be only a part of the record.
func (b *Batch) AddPartial(id string, record []byte, validator string, began time.Time) {
	b.add(&item{Record: convert.Record{ID: id, JSON: record, Partial: true}, validator: validator, began: began})
}

// AddUnchanged renews refs for which the source vouches that they are as stored.
func (b *Batch) AddUnchanged(ids []string, began time.Time) {
	for _, id := range ids {
		b.add(&item{Record: convert.Record{ID: id, Kind: convert.Unchanged}, began: began})
	}
}

// AddGone deletes a ref that the source no longer has. It is for the list and get.
func (b *Batch) AddGone(id string, began time.Time) {
	b.add(&item{Record: convert.Record{ID: id, Kind: convert.Gone}, began: began})
}

// AddEmpty clears a named loader's fields of a ref.
func (b *Batch) AddEmpty(id string, began time.Time) {
	b.add(&item{Record: convert.Record{ID: id, Kind: convert.Empty}, began: began})
}

// add keeps the last answer for each id.
func (b *Batch) add(it *item) {
	if it.Kind == convert.Given && b.own() {
		it.hash = int64(xxhash.Sum64(it.JSON) ^ b.salt) //nolint:gosec // only the bits matter
	}
	if earlier := b.byID[it.ID]; earlier != nil {
		b.twins.note(b, earlier, it)
		*earlier = *it
		return
	}
	b.byID[it.ID] = it
	b.items = append(b.items, it)
}

// Table returns the snapshot that the batch was last read against.
func (b *Batch) Table() *catalog.Table { return b.table }

// Len returns the number of refs in the batch.
func (b *Batch) Len() int { return len(b.items) }

// own reports whether the batch supplies the entity's own fields.
func (b *Batch) own() bool { return b.slots[0] == catalog.OwnSlot }

// listed reports whether the batch is from the entity's list.
func (b *Batch) listed() bool {
	return b.loader == catalog.ListLoader && !b.child && b.table.Entity.List != nil
}

// inferredSlot is the slot of the fields that the batch is the first to show.
func (b *Batch) inferredSlot() int16 {
	if b.table.Entity.List != nil && len(b.slots) > 1 {
		return catalog.GetSlot
	}
	return catalog.OwnSlot
}

// Convert turns the batch's records into columns ahead of Write, which
// otherwise converts only those that have changed. It lets a caller that
// expects changes do this work while the database is busy with another batch.
func (b *Batch) Convert() { b.convert(b.items) }

func (b *Batch) convert(items []*item) {
	if b.converter == nil {
		b.converter = convert.New(b.table, b.slots, b.Rebuild)
	}
	records := make([]*convert.Record, len(items))
	for i, it := range items {
		records[i] = &it.Record
	}
	b.converter.Convert(records)
}

// drifted reports whether the batch needs columns that its table lacks.
func (b *Batch) drifted() bool { return b.converter != nil && b.converter.Drift.Any() }

// rebase has the batch read against another snapshot of the catalog.
func (b *Batch) rebase(t *catalog.Table) {
	b.table, b.converter = t, nil
	for _, it := range b.items {
		it.Reset()
	}
}

func idsOf(items []*item) []string {
	ids := make([]string, len(items))
	for i, it := range items {
		ids[i] = it.ID
	}
	return ids
}

// beganOf returns when each item's request began, or one time if they share it.
func beganOf(items []*item) []time.Time {
	if !slices.ContainsFunc(items, func(it *item) bool { return !it.began.Equal(items[0].began) }) {
		return []time.Time{items[0].began}
	}
	times := make([]time.Time, len(items))
	for i, it := range items {
		times[i] = it.began
	}
	return times
}
