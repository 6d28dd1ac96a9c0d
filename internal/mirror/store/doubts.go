package store

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// Clash is an id that different records have.
type Clash struct {
	ID string `json:"id"`
	// Key is one that would tell them apart; nil if none was found.
	Key []string `json:"key,omitempty"`
}

func (c Clash) String() string {
	cure := "add a field that tells them apart to the entity's id"
	if c.Key != nil {
		cure = "give the entity a key that tells them apart, such as id: [" + strings.Join(c.Key, ", ") + "]"
	}
	return db.Text(fmt.Sprintf("different records have the id %.80s, and only one is stored; %.300s, and drop its table", c.ID, cure))
}

// twins holds, by id, the different records that one batch has for it.
type twins struct {
	first   string
	records map[string][][]byte
}

// note keeps a record that replaces another, unless it is a later version of it.
func (tw *twins) note(b *Batch, earlier, later *item) {
	const mostIDs = 20_000
	e := b.table.Entity
	if b.loader != catalog.ListLoader || b.MembersOnly() || earlier.Kind != convert.Given || later.Kind != convert.Given || earlier.hash == later.hash {
		return
	}
	one, other := jsonscan.String(earlier.JSON), jsonscan.String(later.JSON)
	if convert.IsTombstone(one, e.Tombstone) || convert.IsTombstone(other, e.Tombstone) {
		return
	}
	if e.List != nil && e.List.Incremental != nil {
		for path := range strings.SplitSeq(e.List.Incremental.Field, "|") {
			if jsonscan.Lookup(one, path) != jsonscan.Lookup(other, path) {
				return
			}
		}
	}
	if tw.records == nil {
		tw.first, tw.records = later.ID, map[string][][]byte{}
	}
	group := tw.records[later.ID]
	if group == nil && len(tw.records) < mostIDs {
		group = [][]byte{earlier.JSON}
	}
	if group != nil && !slices.ContainsFunc(group, func(record []byte) bool { return bytes.Equal(record, later.JSON) }) {
		tw.records[later.ID] = append(group, later.JSON)
	}
}

// Twins returns an id that different records of the batch have, or nil.
func (b *Batch) Twins() *Clash {
	if b.twins.records == nil {
		return nil
	}
	return &Clash{ID: strings.Clone(b.twins.first), Key: convert.UniqueKey(keyPaths(b.table), slices.Collect(maps.Values(b.twins.records)))}
}

func keyPaths(t *catalog.Table) []string {
	paths := make([]string, len(t.Key))
	for i, c := range t.Key {
		paths[i] = t.Columns[c].From()
	}
	return paths
}

// differing returns the entity's own fields that writing p has changed in its row.
func (w *writer) differing(p pending) (fields []catalog.Field) {
	if p.row == nil || p.row.Old == nil || !p.row.Changed {
		return nil
	}
	for i, f := range w.table.Fields() {
		if value := p.row.Values[i]; f.Slot == catalog.OwnSlot && value != nil && !column.Equal(f.Type, p.row.Old[i], value) {
			fields = append(fields, f)
		}
	}
	return fields
}

// findDoubts looks in the rows that were written for what calls the mirror into doubt.
func (w *writer) findDoubts(work []pending, result *Result) {
	const mostClashes = 20
	kept, _ := w.keptColumns()
	for _, p := range work {
		if p.Kind != convert.Given || p.Tombstone || p.row == nil || p.row.Old == nil {
			continue
		}
		if w.relisted[p.ID] && len(result.Clashes) < mostClashes && !p.edited {
			if fields := w.differing(p); len(fields) > 0 {
				clash := Clash{ID: strings.Clone(p.ID)}
				if i := slices.IndexFunc(fields, func(f catalog.Field) bool { return f.Type != loaders.JSON }); i >= 0 {
					clash.Key = append(keyPaths(w.table), fields[i].From())
				}
				result.Clashes = append(result.Clashes, clash)
			}
		}
		for _, i := range kept {
			if result.lingering == "" && p.Values[i] == nil && !column.IsNull(p.row.Old[i]) && !p.Partial && !p.edited {
				result.lingering = fmt.Sprintf("the record %.80s no longer has the key %.80q, and its old value is kept; "+
					"set absent: clear on the entity if the source leaves out what is empty, or absent: keep if it sends parts of records",
					p.ID, w.table.Columns[i].From())
			}
		}
	}
}

// keptColumns returns, for an entity that does not say what an absent key means,
// the columns whose keys this loader is known to supply, and the positions of the
// fields for which only this batch shows that.
func (w *writer) keptColumns() (columns []int, learned []int32) {
	e := w.table.Entity
	if e.Absent != "" || w.Rebuild || w.MembersOnly() {
		return nil, nil
	}
	for i, f := range w.table.Fields() {
		if f.KeyPart > 0 || !slices.Contains(w.slots, f.Slot) {
			continue
		}
		// With both a list and get, either may be the only one to supply a field.
		known := e.List == nil || e.Get == nil || f.Slot != catalog.OwnSlot || w.listed() && (f.InList || !f.Declared) || !w.listed() && f.InGet
		if !known && slices.ContainsFunc(w.items, func(it *item) bool { return it.Values != nil && it.Values[i] != nil }) {
			known, learned = true, append(learned, f.Position)
		}
		if known {
			columns = append(columns, i)
		}
	}
	return columns, learned
}

// noteDoubts raises what the batch has shown. A list's twins are for its pass to judge.
func (w *writer) noteDoubts(statements *pgx.Batch, result *Result) {
	if _, learned := w.keptColumns(); len(learned) > 0 {
		catalog.QueueSeen(statements, w.table, learned, w.listed())
	}
	if result.lingering != "" {
		syncmeta.QueueDoubt(statements, w.table, w.loader, syncmeta.DoubtAbsent, result.lingering)
	}
	if w.child && w.twins.records != nil {
		clash := Clash{ID: w.twins.first, Key: append([]string{"parent.id"}, keyPaths(w.table)...)}
		if slices.Contains(clash.Key[1:], "parent.id") {
			clash = *w.Twins()
		}
		syncmeta.QueueDoubt(statements, w.table, w.loader, syncmeta.DoubtIdentity, clash.String())
	}
}
