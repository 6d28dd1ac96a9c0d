package convert

import (
	"bytes"
	"testing"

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
