package convert

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

func TestWhatAKeyThatIsLeftOutDoesToItsField(t *testing.T) {
	fields := []catalog.Field{
		{Name: "id", Column: "id", Type: loaders.Integer, KeyPart: 1},
		{Name: "owner", Column: "owner", Path: "assigned_to.id", Type: loaders.Integer},
		{Name: "body", Column: "body", Type: loaders.Text, Slot: catalog.GetSlot},
	}
	list, get := []int16{catalog.OwnSlot}, []int16{catalog.OwnSlot, catalog.GetSlot}
	for name, c := range map[string]struct {
		absent loaders.Absent
		slots  []int16
		record Record
		want   string
	}{
		"nothing, unless told": {"", get, Record{JSON: []byte(`{"id":2}`)}, "2,,"},
		"the list clears its":  {loaders.AbsentClear, list, Record{JSON: []byte(`{"id":2}`)}, "2,null,"},
		"get clears both":      {loaders.AbsentClear, get, Record{JSON: []byte(`{"id":2}`)}, "2,null,null"},
		"a part clears none":   {loaders.AbsentClear, get, Record{JSON: []byte(`{"id":2}`), Partial: true}, "2,,"},
		"nor does a tombstone": {loaders.AbsentClear, get, Record{JSON: []byte(`{"id":2,"deleted":true}`)}, "2,,"},
	} {
		c.record.ID = "2"
		New(catalog.NewTable(&loaders.Source{}, &loaders.Entity{Absent: c.absent}, nil, fields), c.slots, false).Convert([]*Record{&c.record})
		require.Equal(t, c.want, string(bytes.Join(c.record.Values[:3], []byte(","))), name)
	}
}

func TestATimeWithoutAZoneIsATimestampOnlyInASourceThatHasOne(t *testing.T) {
	for zone, want := range map[*time.Location]loaders.Type{nil: loaders.Text, time.UTC: loaders.Timestamp} {
		id := catalog.Field{Name: "id", Column: "id", Type: loaders.Integer, KeyPart: 1}
		c := New(catalog.NewTable(&loaders.Source{Timezone: zone}, &loaders.Entity{}, nil, []catalog.Field{id}), []int16{catalog.OwnSlot}, false)
		c.Convert([]*Record{{ID: "1", JSON: []byte(`{"id":1,"date":"2026-11-01T08:26:40","title":"4 Mar 2025 10:00"}`)}})
		require.Equal(t, map[string]loaders.Type{"date": want, "title": loaders.Text}, c.Drift.KeyTypes)
	}
}

func TestAUniqueKeyAddsTheFewestFieldsThatItFinds(t *testing.T) {
	group := func(records ...string) (g [][]byte) {
		for _, record := range records {
			g = append(g, []byte(record))
		}
		return g
	}
	paris := group(`{"name":"Paris","country":"FR","lat":48}`, `{"name":"Paris","country":"US","lat":33}`, `{"name":"Paris","country":"US","lat":36}`)
	require.Equal(t, []string{"name", "lat"}, UniqueKey([]string{"name"}, [][][]byte{paris}))
	vila := group(`{"name":"Vila","country":"AD","lat":42}`, `{"name":"Vila","country":"ES","lat":42}`)
	require.ElementsMatch(t, []string{"name", "country", "lat"}, UniqueKey([]string{"name"}, [][][]byte{paris, vila}))
	require.Nil(t, UniqueKey([]string{"id"}, [][][]byte{group(`{"id":1,"tags":[1]}`, `{"id":1,"tags":[2]}`)}))
}
