package probe_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/cli/probe"
	"github.com/freshet-sync/freshet/loaders"
)

func TestATimezoneIsWrittenOnlyWhereTheTimesLeaveNoOther(t *testing.T) {
	t.Parallel()
	const winter = `"date":"2026-01-15T08:00:00","date_gmt":"2026-01-15T13:00:00"`
	for _, c := range []struct{ first, second, line, doubt string }{
		{winter, winter, "# timezone: America/New_York", "UTC-05:00, which fits America/New_York or America/Bogota"},
		{winter, `"date":"2026-07-15T08:00:00","date_gmt":"2026-07-15T12:00:00"`, "timezone: America/New_York", "check that it is"},
		{winter + `,"timezone":"America/Lima"`, winter, "timezone: America/Lima", ""},
		{winter + `,"timezone":"Asia/Tokyo"`, winter, "# timezone: America/New_York", "UTC-05:00"},
		{winter, `"date":"2026-01-16T08:00:00","date_gmt":"2026-01-16T07:00:00"`, "# timezone: UTC", "UTC+01:00 and UTC-05:00"},
		{`"created":"15.01.2026 18:30","created_ts":1768482000`, `"n":1`, "# timezone: Asia/Kolkata", "UTC+05:30"},
		{`"date":"2026-07-15T08:00:00","date_gmt":"2026-07-15T08:00:00"`, `"date":"2026-01-15T08:00:00","date_gmt":"2026-01-15T08:00:00"`, "timezone: UTC", ""},
		{`"start":"2026-01-15 08:00:00","end_utc":"2026-01-15 09:00:00"`, `"n":1`, "# timezone: UTC", "start name no zone"},
		{`"at":"2026-01-15T08:00:00Z","day":"2026-01-15","seenUtc":"2026-01-15T08:00:00"`, `"n":1`, "", ""},
	} {
		result, err := probe.Probe(t.Context(), probe.Request{URL: serveJSON(t, `[{"id":1,`+c.first+`},{"id":2,`+c.second+`}]`) + "/posts"})
		require.NoError(t, err)
		readAll(t, result)
		file, doubts := string(result.YAML()), strings.Join(result.Doubts, " ")
		require.Contains(t, file, "\n    "+c.line)
		require.Equal(t, c.line != "", strings.Contains(file, "timezone: "), file)
		require.Contains(t, doubts, c.doubt)
		require.Equal(t, c.doubt != "", strings.Contains(doubts, "timezone"), doubts)
	}
}

func TestFieldsThatHoldOnlyTimesAreDeclared(t *testing.T) {
	t.Parallel()
	result, err := probe.Probe(t.Context(), probe.Request{URL: serveJSON(t, `[
		{"id":1,"day":"4 Mar 2025","at":"/Date(1741046400000)/","due":"","us":"03/04/2025","code":"20250304","blank":""},
		{"id":2,"day":"5 Mar 2025","at":null,"due":"2025-03-04T10:15:00Z","us":"03/14/2025","code":"20250305","blank":""}]`)})
	require.NoError(t, err)
	entity, _ := readAll(t, result)
	require.Equal(t, []loaders.Field{
		{Name: "day", Type: loaders.Date}, {Name: "at", Type: loaders.Timestamp}, {Name: "due", Type: loaders.Timestamp},
	}, entity.Fields)
}
