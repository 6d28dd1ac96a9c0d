package verify

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// look compares some answers of the step's loader with the mirror.
type look struct {
	*check
	// records is the table of the answers: the check's own, or that of a collection's children.
	records *catalog.Table
	slots   []int16
	// parent is the ref whose collection is read. readingBegan is set once that has ended.
	parent       string
	readingBegan time.Time
	// listed holds the ids, among get's answers, that the list has been compared for.
	listed map[string]bool
}

func (c *check) newLook(records *catalog.Table, parent string) *look {
	l := &look{check: c, records: records, parent: parent, slots: []int16{catalog.OwnSlot}}
	if parent == "" {
		l.slots = records.SlotsOf(c.loader())
	}
	return l
}

// own reports whether the answers are whole records, and not a named loader's additions.
func (l *look) own() bool { return l.slots[0] == catalog.OwnSlot }

// besideList reports whether the answers are get's, of an entity that a list fills.
func (l *look) besideList() bool { return len(l.slots) > 1 && l.records.Entity.List != nil }

// pair is an answer and what the mirror has for it.
type pair struct {
	*convert.Record
	// converter has read the answer, and has drift only if that is this answer's.
	converter *convert.Converter
	row       [][]byte // nil if there is none
	origin    syncmeta.Origin
	edits     []string
}

// compare returns how the records differ from their rows, which it reads only now that the source has answered.
func (l *look) compare(ctx context.Context, tx pgx.Tx, records []*convert.Record) ([]*difference, error) {
	if len(records) == 0 {
		return nil, nil
	}
	t := l.records
	ids, columns := make([]string, len(records)), make([]int, len(t.Columns))
	for i, r := range records {
		ids[i] = r.ID
	}
	for i := range columns {
		columns[i] = i
	}
	// An edit that is pushed or made while the rows are read is in one of the two readings.
	before, err := l.Edits(ctx, tx, t, ids)
	if err != nil {
		return nil, err
	}
	rows, err := usertable.ReadColumns(ctx, tx, t, ids, columns, usertable.NoLock)
	if err != nil {
		return nil, err
	}
	after, err := l.Edits(ctx, tx, t, ids)
	if err != nil {
		return nil, err
	}
	origins, err := syncmeta.Origins(ctx, tx, t, ids)
	if err != nil {
		return nil, err
	}
	converters := l.convert(records)
	var found []*difference
	for i, r := range records {
		p := pair{r, converters[i], rows[r.ID], origins[r.ID], slices.Concat(before[r.ID], after[r.ID])}
		if d := l.differ(p); d != nil {
			d.record, d.hasRow = r.JSON, p.row != nil
			found = append(found, d)
		}
	}
	return found, nil
}

// convert gives the records their values, and returns the converter of each.
func (l *look) convert(records []*convert.Record) []*convert.Converter {
	for _, r := range records {
		r.Partial = l.besideList() // whatever absent says, get need not have the list's keys: leftOut decides
	}
	all := convert.New(l.records, l.slots, false)
	all.Convert(records)
	converters := slices.Repeat([]*convert.Converter{all}, len(records))
	if l.Supplied == nil {
		l.Supplied = map[string]bool{}
	}
	for n, r := range records {
		if all.Drift.Any() { // it does not say which of the records the table has no room for
			r.Reset()
			converters[n] = convert.New(l.records, l.slots, false)
			converters[n].Convert(records[n : n+1])
		}
		for i, f := range l.records.Fields() {
			if r.Kind == convert.Given && r.Values[i] != nil && !l.Supplied[f.Column] {
				l.Supplied[f.Column] = true
			}
		}
	}
	return converters
}

// differ returns nil for a pair that agrees.
func (l *look) differ(p pair) *difference {
	t := l.records
	present := p.row != nil && column.IsNull(p.row[t.DeletedAtIndex()]) && column.IsNull(p.row[t.Column(catalog.DeletedLocallyAt)])
	var d *difference
	switch {
	case p.Problem != nil:
		return nil // its caller tells
	case !present && (p.Deleted() || l.listed[p.ID]):
		return nil
	case !present && !l.own() && (t.Slots[catalog.OwnSlot].Active || p.Kind == convert.Empty):
		return nil // it has no record to add to
	case !present:
		d = l.newDifference(p.ID, Missing)
	case p.Deleted() && l.listed[p.ID]:
		return nil // the list has it
	case p.Deleted():
		d = l.newDifference(p.ID, Extra)
	default:
		return l.differInFields(p)
	}
	if slices.Contains(p.edits, catalog.DeletedAt) {
		d.Verdict = edited
	}
	return d
}

func (l *look) differInFields(p pair) *difference {
	t, drift := l.records, p.converter.Drift
	d, pending := l.newDifference(p.ID, Different), false
	for i, f := range t.Fields() {
		value, stored := p.Values[i], p.row[i]
		_, retyped := drift.Types[i]
		switch {
		case f.KeyPart > 0, f.GetOnly() && l.besideList() && p.origin.GottenAt.IsZero():
			continue
		case retyped: // its column cannot hold it yet
			value = []byte(jsonscan.Lookup(jsonscan.String(p.JSON), f.From()))
		case value == nil && (column.IsNull(stored) || !l.leftOut(f, p.origin)), value != nil && column.Equal(f.Type, stored, value):
			continue
		}
		switch {
		case slices.Contains(p.edits, f.Column):
			pending = true
		case l.Step == stepGauge && f.Slot == catalog.OwnSlot:
			l.dispute(f.Column)
		case l.besideList() && f.Slot == catalog.OwnSlot && (l.listed[p.ID] || l.Disputed[f.Column] && p.origin.Listed()):
			// The row has the list's value, and get is not the one to judge that.
		default:
			d.Fields = append(d.Fields, newField(f.Column, stored, value))
		}
	}
	// A key that only get has is in no row until get has loaded one.
	for _, key := range drift.Keys {
		if drift.KeyTypes[key] != "" && !l.besideList() {
			d.Fields = append(d.Fields, newField(key, nil, []byte(jsonscan.Lookup(jsonscan.String(p.JSON), key))))
		}
	}
	var rescued []byte
	if stored := p.row[t.RescuedIndex()]; !column.IsNull(stored) {
		rescued = stored
	}
	if (rescued != nil || p.Misfits != nil) && (!l.besideList() || !p.origin.Listed()) {
		if value := p.converter.Rescued(p.Record, rescued); !column.Equal(loaders.JSON, rescued, value) && len(p.edits) == 0 {
			d.Fields = append(d.Fields, newField(catalog.Rescued, p.row[t.RescuedIndex()], value))
		}
	}
	switch {
	case len(d.Fields) > 0:
	case pending:
		d.Verdict = edited
	default:
		return nil
	}
	return d
}

func (l *look) dispute(name string) {
	if l.Disputed == nil {
		l.Disputed = map[string]bool{}
	}
	l.Disputed[name] = true
	l.note("the list and get give different values of %s, so it was compared only where the list was read", name)
}

// leftOut reports whether an answer that has no key for a field has dropped it,
// as opposed to being of a loader that never has one.
func (l *look) leftOut(f catalog.Field, origin syncmeta.Origin) bool {
	e := l.records.Entity
	switch {
	case e.Absent == loaders.AbsentKeep || !slices.Contains(l.slots, f.Slot):
		return false
	case !l.own() || l.Supplied[f.Column]:
		return true
	}
	// No answer has had the key so far, so it counts only if syncs have seen it, or nothing else can have stored it.
	collections := 0
	for _, parent := range l.records.Source.Entities {
		for _, c := range parent.Collections {
			if c.Entity == e.Name {
				collections++
			}
		}
	}
	switch {
	case l.parent != "":
		return collections == 1
	case len(l.slots) > 1:
		return f.InGet || collections == 0 && (e.List == nil || f.GetOnly())
	}
	return f.InList || !f.Declared || origin.GottenAt.IsZero()
}
