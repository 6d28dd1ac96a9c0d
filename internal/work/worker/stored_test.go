package worker

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func TestTheNewestTimeOfAPageIsReadInTheSourcesZone(t *testing.T) {
	entity := &loaders.Entity{List: &loaders.List{Incremental: &loaders.Incremental{Field: "modified|created"}}}
	records := []json.RawMessage{
		[]byte(`{"id":1,"modified":"2026-01-05T10:00:00"}`),
		[]byte(`{"id":2,"modified":null,"created":"2026-01-05T11:00:00"}`),
		[]byte(`{"id":3,"modified":""}`),
	}
	for zone, hour := range map[*time.Location]int{nil: 11, time.FixedZone("", -5*3600): 16} {
		table := catalog.NewTable(&loaders.Source{Timezone: zone}, entity, nil, []catalog.Field{{Name: "id", Column: "id", KeyPart: 1}})
		var seen ledger.Seen
		seeTimes(table, &seen, records)
		require.Equal(t, time.Date(2026, 1, 5, hour, 0, 0, 0, time.UTC), seen.Newest.Time.UTC())
		require.Equal(t, "2", seen.Newest.ID)
		require.Equal(t, zone == nil, seen.Newest.Zoneless)
		require.Empty(t, seen.Unreadable)

		seeTimes(table, &seen, []json.RawMessage{[]byte(`{"id":4,"modified":"03/04/2026"}`)})
		require.Equal(t, `"03/04/2026"`, seen.Unreadable)
	}
}
