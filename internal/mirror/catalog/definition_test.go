package catalog

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

// applied returns the table that applying a source's first entity makes of the one before.
func applied(before *Table, source loaders.Source, now time.Time) *Table {
	e := &source.Entities[0]
	stored := NewTable(&source, e, nil, nil)
	if before != nil {
		stored = NewTable(&source, e, before.Slots, before.AllFields())
		stored.Reading = before.Reading
	}
	slots, fields := stored.Redefine(now)
	t := NewTable(&source, e, slots, fields)
	t.Reading = new(ReadingOf(&source, e))
	return t
}

func users() loaders.Source {
	return loaders.Source{Name: "shop", Account: "a", Entities: []loaders.Entity{{
		Name: "users", List: &loaders.List{Revision: "1"}, Fields: []loaders.Field{{Name: "name"}},
		Loaders: []loaders.Loader{{Name: "profile", Fields: []loaders.Field{{Name: "bio"}}}},
	}}}
}

func TestWhichLoadersAChangeOfDefinitionMakesStale(t *testing.T) {
	first := time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC)
	second := first.Add(time.Hour)
	type source = loaders.Source
	for name, c := range map[string]struct {
		change func(s *source, e *loaders.Entity)
		want   string
	}{
		"a ttl":              {func(_ *source, e *loaders.Entity) { e.List.TTL = time.Hour }, ""},
		"absent: keep":       {func(_ *source, e *loaders.Entity) { e.Absent = loaders.AbsentKeep }, ""},
		"a field that goes":  {func(_ *source, e *loaders.Entity) { e.Fields = nil }, ""},
		"the list's request": {func(_ *source, e *loaders.Entity) { e.List.Revision = "2" }, "list"},
		"a field's path":     {func(_ *source, e *loaders.Entity) { e.Fields[0].From = "full.name" }, "list"},
		"the tombstone":      {func(_ *source, e *loaders.Entity) { e.Tombstone = "gone" }, "list"},
		"a loader's type":    {func(_ *source, e *loaders.Entity) { e.Loaders[0].Fields[0].Type = loaders.JSON }, "profile"},
		"the account":        {func(s *source, _ *loaders.Entity) { s.Account = "b" }, "list get profile"},
		"the zone":           {func(s *source, _ *loaders.Entity) { s.Timezone = time.FixedZone("west", -3600) }, "list get profile"},
		"absent: clear":      {func(_ *source, e *loaders.Entity) { e.Absent = loaders.AbsentClear }, "list get profile"},
	} {
		changed := users()
		c.change(&changed, &changed.Entities[0])
		table := applied(applied(nil, users(), first), changed, second)
		var stale []string
		for _, slot := range table.Slots {
			if table.Since(slot.Number).Equal(second) {
				stale = append(stale, slot.Name)
			}
		}
		require.Equal(t, c.want, strings.Join(stale, " "), name)
	}
}

func TestAFieldKeepsItsPlaceAndColumnWhenItMovesOrGoes(t *testing.T) {
	now := time.Now()
	changed := users()
	e := &changed.Entities[0]
	e.Fields, e.Loaders = []loaders.Field{{Name: "email"}, {Name: "bio"}}, nil
	var fields []string
	for _, f := range applied(applied(nil, users(), now), changed, now).Fields() {
		fields = append(fields, fmt.Sprint(f.Column, " ", f.Declared, " ", f.Slot))
	}
	require.Equal(t, []string{"id true 0", "name false 0", "bio true 0", "email true 0"}, fields)
}

func TestOnlyAPartOfACompositeIDMayBeEmpty(t *testing.T) {
	source := users()
	_, err := applied(nil, source, time.Now()).RecordID([]byte(`{"id":""}`))
	require.ErrorContains(t, err, "no value")

	source.Entities[0].Key = []string{"name", "region"}
	table := applied(nil, source, time.Now())
	id, err := table.RecordID([]byte(`{"name":"Vila","region":""}`))
	require.NoError(t, err)
	require.Equal(t, []string{"Vila", ""}, table.SplitID(id))
	_, err = table.RecordID([]byte(`{"name":"","region":""}`))
	require.ErrorContains(t, err, "empty")
}
