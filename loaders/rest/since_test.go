package rest_test

import (
	"cmp"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

func TestTheSourceNeverReadsTheBoundAsLaterThanItIs(t *testing.T) {
	t.Parallel()
	url, last := recorder(t)
	const newYork, tokyo, local = "America/New_York", "Asia/Tokyo", `"2026-01-15T08:00:00"`
	for _, c := range []struct{ zone, field, format, raw, at, want string }{
		{raw: `"04.03.2025 10:15"`, at: "2025-03-04T10:10:59Z", want: `"04.03.2025 10:10"`},
		{raw: `"Mar 4, 2025"`, at: "2025-03-03T23:00:00Z", want: `"Mar 3, 2025"`},
		{raw: `"20250304T101500Z"`, at: "2025-03-04T10:10:00Z", want: `"20250304T101000Z"`},
		{raw: `"\/Date(1741046400000)\/"`, at: "2025-03-03T23:59:59Z", want: `"/Date(1741046399000)/"`},
		{raw: `"04/04/2025"`, at: "2025-04-03T00:00:00Z", want: `"03/03/2025"`},
		{raw: `"1741046400.000200"`, at: "2025-03-04T00:00:00.0002Z", want: `"1741046400"`},

		{zone: newYork, raw: local, at: "2026-01-15T13:00:00Z", want: local},
		{zone: newYork, raw: local, at: "2026-07-15T13:00:00Z", want: `"2026-07-15T09:00:00"`},
		{zone: newYork, raw: local, format: "rfc3339", at: "2026-01-15T13:00:00Z", want: `"2026-01-15T13:00:00Z"`},
		{zone: newYork, raw: `1768482000`, format: "datetime", at: "2026-01-15T13:00:00Z", want: `"2026-01-15 08:00:00"`},
		{zone: newYork, raw: `1768442400`, format: "date", at: "2026-01-15T02:00:00Z", want: `"2026-01-14"`},

		// On this night the clocks show 01:00 to 01:59 twice.
		{zone: newYork, raw: local, at: "2026-11-01T04:59:00Z", want: `"2026-11-01T00:59:00"`},
		{zone: newYork, raw: local, at: "2026-11-01T05:00:00Z", want: `"2026-11-01T00:59:59"`},
		{zone: newYork, raw: local, at: "2026-11-01T05:50:00Z", want: `"2026-11-01T00:59:59"`},
		{zone: newYork, raw: local, at: "2026-11-01T06:10:00Z", want: `"2026-11-01T00:59:59"`},
		{zone: newYork, raw: local, at: "2026-11-01T07:00:00Z", want: `"2026-11-01T02:00:00"`},
		{zone: newYork, raw: local, at: "2026-03-08T07:00:00Z", want: `"2026-03-08T03:00:00"`},

		{zone: newYork, raw: `"2026-01-15"`, at: "2026-01-15T00:00:00Z", want: `"2026-01-15"`},
		{zone: newYork, raw: `"2026-06-01"`, at: "2026-01-15T02:00:00Z", want: `"2026-01-14"`},
		{zone: tokyo, raw: `"2026-01-15"`, format: "rfc3339", at: "2026-01-15T00:00:00Z", want: `"2026-01-14T15:00:00Z"`},

		{zone: newYork, field: "modified_gmt", raw: local, at: "2026-01-15T08:00:00Z", want: `"2026-01-15T03:00:00"`},
		{zone: tokyo, field: "modified_gmt", raw: local, at: "2026-01-15T08:00:00Z", want: local},
		{zone: "UTC", field: "modified_gmt", raw: local, at: "2026-01-15T08:00:00Z", want: local},
		{field: "modified_gmt", raw: local, at: "2026-01-15T08:00:00Z", want: `"2026-01-14T20:00:00"`},
	} {
		keys := `timezone: "` + c.zone + `", entities: {items: {list: {path: /x, body: {}, incremental: {param: from, field: ` + cmp.Or(c.field, "modified")
		if c.format != "" {
			keys += ", format: " + c.format
		}
		list := parse(t, sourceYAML(url, keys+"}}}}")).Sources[0].Entities[0].List
		at, err := time.Parse(time.RFC3339, c.at)
		require.NoError(t, err)
		_, err = list.Page(t.Context(), loaders.PageRequest{Since: &loaders.Since{Time: at, Raw: []byte(c.raw)}})
		require.NoError(t, err)
		require.Equal(t, `/x {"from":`+c.want+`}`, last(), c)
	}
}
