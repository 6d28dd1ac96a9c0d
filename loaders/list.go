package loaders

import (
	"context"
	"encoding/json"
	"fmt"
	"time"
)

// List pages through all records of an entity.
type List struct {
	// TTL is how long a completed pass keeps the list's fields fresh. Zero
	// means always stale.
	TTL time.Duration
	// Page makes one request. It is called again with the same PageRequest
	// after a failure, possibly in another process, and concurrently for the
	// cursors of a Split.
	Page func(ctx context.Context, req PageRequest) (Page, error)
	// Incremental is set if the list can be limited to what changed.
	Incremental *Incremental
	// Stable promises that a change at the source during a pass never hides an
	// unchanged record, as with keyset paging. Otherwise a record that a pass
	// of several pages missed is deleted only after a second pass agrees. Get, if
	// there is one, is asked either way.
	Stable bool
	// Revision identifies what the list asks for. When it changes, the list's
	// fields are stale and its cursors are dropped.
	Revision string
}

// Incremental describes a list that can be asked for changes since a time.
type Incremental struct {
	// Field is the dotted path of a record's time of change. Alternatives are
	// separated by "|"; the first that the record has counts.
	Field string
	// Lookback moves PageRequest.Since back, for changes that become visible late.
	Lookback time.Duration
	// Ordered promises pages in ascending order of (time, id), with no Split.
	// The cursor then advances with every page, not only with a completed pass.
	Ordered bool
}

// PageRequest asks for one page of a list or collection.
type PageRequest struct {
	// Cursor is empty for the first page, else a Next or Split of an earlier one.
	Cursor string
	// Since is set on an incremental pass, to the same value for all its pages.
	// The bound is inclusive.
	Since *Since
	// Validator is the Page.Validator of the last answer to this request, as
	// long as the mirror still holds exactly that answer.
	Validator string
	// MaxSplit is the most cursors that Page.Split may hold.
	MaxSplit int
	// Parent is the record whose collection is asked for; nil for a list.
	Parent *Target

	// Mode is the pass's: ModeAuto if it is incremental, ModeInitial if only
	// new records are wanted or the table is empty, else ModeOngoing or ModeFull.
	Mode Mode
	// AfterID is, in ModeInitial, an integer id up to which the mirror has
	// every record; empty if there is none. Records up to it may be left out.
	// On an incremental pass it is the mirror's greatest integer id: a record
	// above it is new, whatever its time of change says.
	AfterID string
	// Stored returns the mirror's values of one field as JSON, by id. It leaves
	// out the refs that have to be loaded whole: unknown, invalidated, or with a
	// field that was never synced. It is nil for a collection.
	Stored func(ctx context.Context, field string, ids []string) (map[string]json.RawMessage, error)
}

// Since is the place from which an incremental pass continues.
type Since struct {
	// Time is the lower bound, with the lookback taken off.
	Time time.Time
	// Raw is the newest time seen, as the source spelled it in JSON.
	Raw json.RawMessage
	// ID is the id of the record with that time. It is empty if Time is earlier
	// than Raw, because records before that one are then wanted too.
	ID string
}

// Page is the answer to a PageRequest.
type Page struct {
	// Records are JSON objects. Null clears a field, and Entity.Absent says what
	// a missing key does.
	Records []json.RawMessage
	// Unchanged holds ids of further records that the loader found, with
	// PageRequest.Stored, to be as the mirror has them.
	Unchanged []string
	// NotModified says that the page is as it was for PageRequest.Validator.
	// Next and Split still have to be set.
	NotModified bool
	Validator   string
	// Next is the cursor of the following page; empty ends this run of pages.
	// Cursors are stored, so they hold no secret. What follows a tab in one is
	// the loader's own notes: cursors that differ only there name the same page.
	Next string
	// Split holds cursors of further runs of pages, which any worker may read
	// at the same time as this one. Each has to end by itself.
	Split []string
	// Total is the number of records in the whole pass; zero if unknown. A pass
	// that gives fewer is incomplete, so it must be no estimate.
	Total int64
	// Partial says that the pass deliberately leaves records out, so that none
	// is deleted for being absent.
	Partial bool
	// Missed says why the pass, against the loader's will, cannot reach all records.
	// The run is then incomplete with this cause, and deletes nothing. A list's
	// page is still stored; a collection stays as it was, and stale.
	Missed string
	// SourceTime is a time on the source's clock that is no later than when it
	// read this page; zero if unknown. It keeps an incremental cursor from
	// passing changes made during the pass.
	SourceTime time.Time
}

// Collection lists the children of each record of an entity. Membership is
// kept in the table <entity>_<name>(parent_id, child_id).
type Collection struct {
	Name string
	// Entity is the children's entity.
	Entity string
	TTL    time.Duration
	// Needs, Stable and Revision are as for Loader and List.
	Needs    []string
	Stable   bool
	Revision string
	Page     func(ctx context.Context, req PageRequest) (Page, error)
}

// Records encodes Go values as the records of a Page.
func Records[T any](values []T) ([]json.RawMessage, error) {
	records := make([]json.RawMessage, len(values))
	for i, value := range values {
		record, err := json.Marshal(value)
		if err != nil {
			return nil, Permanent(fmt.Errorf("encode record %d: %w", i, err))
		}
		records[i] = record
	}
	return records, nil
}
