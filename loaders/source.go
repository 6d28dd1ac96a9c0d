// Package loaders holds the contracts between Freshet's engine and a source.
//
// A connector is a [Source] value whose functions make the requests. The
// engine decides when to call them, keeps to the rate limit, retries, and
// stores what they return. The source types of freshet.yaml, in the
// subpackages, are connectors like any other.
package loaders

import (
	"context"
	"encoding/json"
	"time"
)

// Source is one API account, mirrored into one PostgreSQL schema.
type Source struct {
	// Name is also the name of the schema.
	Name     string
	Entities []Entity
	// Discovery, if set, finds further entities by asking the source.
	Discovery *Discovery
	// Local is set for a source with no API. Its entities have no loaders and
	// are written only by local edits and replication.
	Local bool
	// Check makes one cheap request to show that the source can be reached
	// with these credentials. Without it, the first page of a list is asked for.
	Check func(ctx context.Context) error
	// Account identifies whose records these are, such as by the API's address,
	// and holds no secret. When it changes, nothing that was loaded counts as fresh.
	Account string
	// Timezone is that of the times which the source spells without one. Nil
	// says that it is not known; such times are then stored as UTC.
	Timezone *time.Location

	// Schedule is an interval such as "5m", a cron expression, or "off".
	// Empty means every five minutes.
	Schedule string
	// Mode is the mode of syncs that name none.
	Mode Mode
	// FullResync is the longest time between two full scans of an incremental
	// list. Zero means seven days.
	FullResync time.Duration
	// RateLimit and MaxConcurrency hold for the whole fleet. Zero means no limit.
	RateLimit      Rate
	MaxConcurrency int
	Retry          Retry
}

// Discovery defines entities from a description that the source serves. The
// description is stored, so that only a sync has to call the source: the
// first one, a full one, and one after every FullResync.
type Discovery struct {
	// Fetch asks the source for its description.
	Fetch func(ctx context.Context) (json.RawMessage, error)
	// Define turns a description into entities, without I/O. An error has the
	// description fetched again.
	Define func(description json.RawMessage) ([]Entity, error)
}

// Mode says how much of a source a sync reads and what it may write.
type Mode string

// The modes of a sync.
const (
	// ModeAuto loads only what is stale, incrementally where a list can.
	ModeAuto Mode = ""
	// ModeInitial reads the lists and only inserts.
	ModeInitial Mode = "initial"
	// ModeOngoing walks every list whole and writes what differs.
	ModeOngoing Mode = "ongoing"
	// ModeFull loads every field that is not static, fresh or not.
	ModeFull Mode = "full"
)

// Rate allows at most Requests in any window of the length Per.
type Rate struct {
	Requests int
	Per      time.Duration
}

// Retry says how often a failed request is made again. The wait doubles from
// MinBackoff to MaxBackoff, with jitter. Zero values mean 5 attempts, 1 second
// and 2 minutes.
type Retry struct {
	MaxAttempts int
	MinBackoff  time.Duration
	MaxBackoff  time.Duration
}

// Entity is a record type, mirrored into one table.
type Entity struct {
	Name string
	// Key holds the dotted paths of the id's parts in a record. Empty means "id".
	Key []string
	// Fields are the declared fields of List and Get. Other top-level keys of
	// their records are inferred, unless DeclaredOnly is set.
	Fields       []Field
	DeclaredOnly bool
	// ExactNames keeps the table's and the columns' names out of snake_case.
	ExactNames bool
	// Tombstone is the dotted path of a value that marks a record as deleted
	// when it is set and not false, zero or empty. Without one, only
	// "deleted": true does.
	Tombstone string
	// Absent says what it means that a record leaves out a key.
	Absent  Absent
	Indexes []Index

	// List pages through all records.
	List *List
	// Get loads the list's fields for single refs. It has no Name or Fields of
	// its own, and its TTL counts only if there is no List.
	Get *Loader
	// Loaders supply further fields.
	Loaders     []Loader
	Collections []Collection
	// Write sends local edits to the source. Without it the entity is read-only.
	Write *Write
	// AllowMassDelete lets the source empty the table, or take over half of 100 or
	// more rows, which is otherwise taken for a loss of access.
	AllowMassDelete bool
}

// Absent is the meaning of a key that a record leaves out.
type Absent string

// The meanings. Unset, a field keeps its value, and the run warns when a key
// that a record had is gone.
const (
	// AbsentKeep is for a source that sends parts of records.
	AbsentKeep Absent = "keep"
	// AbsentClear is for one that leaves out what is null.
	AbsentClear Absent = "clear"
)

// Index asks for an index on a field's column. A unique one becomes a plain
// one, with a warning, if the data has duplicates.
type Index struct {
	Field  string
	Unique bool
}

// Field is one declared value of a record.
type Field struct {
	Name string
	// Type is inferred from the values when empty.
	Type Type
	// From is the value's dotted path in the record. Empty means the key Name.
	From string
	// TTL overrides the loader's when it is not zero.
	TTL time.Duration
	// Static fields are loaded again only when invalidated.
	Static bool
	// Ref names the entity whose id this field holds. A target that is not
	// yet known gets loaded.
	Ref string
}

// Type is the type of a field and of its column.
type Type string

// The field types, with their PostgreSQL types.
const (
	Text      Type = "text"      // text
	Integer   Type = "integer"   // bigint
	Number    Type = "number"    // numeric
	Boolean   Type = "boolean"   // boolean
	Timestamp Type = "timestamp" // timestamptz
	Date      Type = "date"      // date
	JSON      Type = "json"      // jsonb
)

// Entity returns the entity of that name, or nil.
func (s *Source) Entity(name string) *Entity {
	for i := range s.Entities {
		if s.Entities[i].Name == name {
			return &s.Entities[i]
		}
	}
	return nil
}
