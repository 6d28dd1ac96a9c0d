package catalog

import (
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// Reading is what decides, beside its requests and fields, what an entity's rows hold.
type Reading struct {
	Account      string         `json:"account,omitempty"`
	Timezone     string         `json:"timezone,omitempty"`
	Absent       loaders.Absent `json:"absent,omitempty"`
	Tombstone    string         `json:"tombstone,omitempty"`
	DeclaredOnly bool           `json:"declared_only,omitempty"`
}

// ReadingOf returns the reading that a definition asks for.
func ReadingOf(source *loaders.Source, e *loaders.Entity) Reading {
	r := Reading{Account: source.Account, Absent: e.Absent, Tombstone: e.Tombstone, DeclaredOnly: e.DeclaredOnly}
	if source.Timezone != nil {
		r.Timezone = source.Timezone.String()
	}
	return r
}

// OtherAccount reports whether the table was filled from another account than its source now names.
func (t *Table) OtherAccount() bool {
	return t.Reading != nil && t.Reading.Account != "" && t.Source.Account != "" && t.Reading.Account != t.Source.Account
}

// rereads reports whether what a slot's loader has stored may be wrong under the entity's definition.
func (t *Table) rereads(slot int16) bool {
	next := ReadingOf(t.Source, t.Entity)
	stored := Reading{Tombstone: next.Tombstone, DeclaredOnly: next.DeclaredOnly}
	if t.Reading != nil {
		stored = *t.Reading
	}
	return t.OtherAccount() || stored.Timezone != next.Timezone ||
		stored.Absent != loaders.AbsentClear && next.Absent == loaders.AbsentClear ||
		slot == OwnSlot && (stored.Tombstone != next.Tombstone || stored.DeclaredOnly && !next.DeclaredOnly)
}

// Shape is the part of the definition's digest that leaves out the reading. The
// hashes of stored records were made with it, so it stays the same across releases.
func (t *Table) Shape() string {
	shape, _, _ := strings.Cut(t.Definition, "-")
	return shape
}
