package column_test

import (
	"encoding/json"
	"strconv"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// spellings holds a text, its reading, and 21:07:09.5 UTC on 22 November 2026 in its spelling.
var spellings = [][3]string{
	{"2025/03/04", "2025-03-04T00:00:00Z", "2026/11/22"},
	{"2025.3.4", "2025-03-04T00:00:00Z", "2026.11.22"},
	{"2025年3月4日", "2025-03-04T00:00:00Z", "2026年11月22日"},
	{"4 Mar 2025", "2025-03-04T00:00:00Z", "22 Nov 2026"},
	{"04-MAR-2025", "2025-03-04T00:00:00Z", "22-NOV-2026"},
	{"2025-Mar-04", "2025-03-04T00:00:00Z", "2026-Nov-22"},
	{"Mar 4, 2025", "2025-03-04T00:00:00Z", "Nov 22, 2026"},
	{"Sept. 4, 2025", "2025-09-04T00:00:00Z", "Nov. 22, 2026"},
	{"Tuesday, March 4th, 2025 at 12:15 am", "2025-03-04T00:15:00Z", "Sunday, November 22nd, 2026 at 9:07 pm"},
	{"Mar 4, 2025, 1:15:00\u202fPM", "2025-03-04T13:15:00Z", "Nov 22, 2026, 9:07:09\u202fPM"},
	{"04.03.2025", "2025-03-04T00:00:00Z", "22.11.2026"},
	{"4. 3. 2025 10:15", "2025-03-04T10:15:00Z", "22. 11. 2026 21:07"},
	{"13/04/2025", "2025-04-13T00:00:00Z", "22/11/2026"},
	{"04-13-2025 10:15:00", "2025-04-13T10:15:00Z", "11-22-2026 21:07:09"},
	{"04/04/2025", "2025-04-04T00:00:00Z", "11/11/2026"},
	{"/Date(1741046400000)/", "2025-03-04T00:00:00Z", "/Date(1795381629500)/"},
	{"/Date(-86400000+0100)/", "1969-12-31T00:00:00Z", "/Date(1795381629500+0100)/"},
	{"20250304", "2025-03-04T00:00:00Z", "20261122"},
	{"20250304101500", "2025-03-04T10:15:00Z", "20261122210709"},
	{"20250304101500.0Z", "2025-03-04T10:15:00Z", "20261122210709.5Z"},
	{"20250304T101500Z", "2025-03-04T10:15:00Z", "20261122T210709Z"},
	{"20250304T1015-0500", "2025-03-04T15:15:00Z", "20261122T1607-0500"},
	{"20250304T10:15:00", "2025-03-04T10:15:00Z", "20261122T21:07:09"},
	{"2025:03:04 10:15:00", "2025-03-04T10:15:00Z", "2026:11:22 21:07:09"},
	{"2025-03-04-05:00", "2025-03-04T05:00:00Z", "2026-11-22-05:00"},
	{"2025-03-04T10:15", "2025-03-04T10:15:00Z", "2026-11-22T21:07"},
	{"2025-03-04 10:15:00,250 +05:30", "2025-03-04T04:45:00.25Z", "2026-11-23 02:37:09,500 +05:30"},
	{"2025-03-04T10:15:00+01:00[Europe/Paris]", "2025-03-04T09:15:00Z", "2026-11-22T22:07:09+01:00"},
	{"2025-03-04 10:15:00 -0600 CST", "2025-03-04T16:15:00Z", "2026-11-22 15:07:09 -0600 CST"},
	{"2025-03-04 10:15:00 CET", "2025-03-04T09:15:00Z", "2026-11-22 22:07:09 CET"},
	{"2025/03/04 10:15:00 +0900", "2025-03-04T01:15:00Z", "2026/11/23 06:07:09 +0900"},
	{"Tue, 04 Mar 2025 10:15:00 -0800 (PST)", "2025-03-04T18:15:00Z", "Sun, 22 Nov 2026 13:07:09 -0800"},
	{"Tue, 4 Mar 25 10:15 GMT", "2025-03-04T10:15:00Z", "Sun, 22 Nov 26 21:07 GMT"},
	{"Tue Mar  4 10:15:00 2025", "2025-03-04T10:15:00Z", "Sun Nov  22 21:07:09 2026"},
	{"Tue Mar 04 10:15:00 +0000 2025", "2025-03-04T10:15:00Z", "Sun Nov 22 21:07:09 +0000 2026"},
	{"Tue Mar 04 2025 10:15:00 GMT+0100 (Central European Standard Time)", "2025-03-04T09:15:00Z", "Sun Nov 22 2026 22:07:09 GMT+0100"},
	{"04/Mar/2025:10:15:00 +0000", "2025-03-04T10:15:00Z", "22/Nov/2026:21:07:09 +0000"},
	{"10:15:00 Mar 04, 2025 PDT", "2025-03-04T17:15:00Z", "14:07:09 Nov 22, 2026 PDT"},
	{"1741046400.000200", "2025-03-04T00:00:00.0002Z", "1795381629.500000"},
	{"1741046400000", "2025-03-04T00:00:00Z", "1795381629500"},
}

func TestATimeWithOneReadingIsReadAndOthersAreSpelledLikeIt(t *testing.T) {
	other := time.Date(2026, 11, 22, 21, 7, 9, 5e8, time.UTC)
	for _, c := range spellings {
		raw := `"` + c[0] + `"`
		got, ok := column.Time(raw)
		require.True(t, ok, raw)
		require.Equal(t, c[1], got.Format(time.RFC3339Nano), raw)
		for _, typ := range []loaders.Type{loaders.Timestamp, loaders.Date} {
			_, fit := column.AppendJSON(nil, typ, raw, true)
			require.Equal(t, column.Fits, fit, raw)
		}
		spelling, ok := column.SpellingOf(raw)
		require.True(t, ok, raw)
		require.Equal(t, `"`+c[2]+`"`, spelling.Format(other))
	}
	require.Equal(t, loaders.Text, column.Infer(`"4 Mar 2025"`))
}

func TestATimeWithSeveralReadingsOrNoneIsAMisfit(t *testing.T) {
	for _, text := range []string{
		"03/04/2025", "3-4-2025 10:15", "04.03.25", "04-Mar-25", "25/03/04", "03.25.2025", "31.04.2025", "2025/13/04",
		"4 Mar 2025 10:15 IST", "2025-03-04 10:15:00 PST", "2025-03-04T10:15:00[Europe/Paris]", "4 Mar 2025 13:15 PM",
		"March 2025", "10:15:00", "4 Mar 2025 or so", "4 Mar 2025 - 5 Mar 2025", "1.2.3", "10.0.0.2025",
		"/Date()/", "/Date(1x)/", "2025-03-04T25:00:00Z", "2025-03-04T10:150", "2025-03-04T", "N/A",
	} {
		_, fit := column.AppendJSON(nil, loaders.Timestamp, strconv.Quote(text), true)
		require.Equal(t, column.Misfit, fit, text)
	}
}

func TestWhatStandsForNoDateIsNull(t *testing.T) {
	for _, text := range []string{"", " ", "0000-00-00", "0000-00-00T00:00:00Z", "00000000", "00.00.0000", "-0001-11-30T00:00:00+00:00"} {
		for _, typ := range []loaders.Type{loaders.Timestamp, loaders.Date} {
			for _, declared := range []bool{true, false} {
				out, fit := column.AppendJSON(nil, typ, strconv.Quote(text), declared)
				require.Equal(t, []any{"null", column.Fits}, []any{string(out), fit}, text)
			}
		}
	}
}

func TestOnlyATimeWithoutAZoneIsPlacedInTheSourcesZone(t *testing.T) {
	newYork, err := time.LoadLocation("America/New_York")
	require.NoError(t, err)
	for raw, want := range map[string]string{
		`"2026-01-15 08:26:40.25"`: `"2026-01-15T08:26:40.25-05:00"`,
		`"4 Jul 2026 8:00 PM"`:     `"2026-07-04T20:00:00-04:00"`,
		`"2026-11-01T01:30:00"`:    `"2026-11-01T01:30:00-04:00"`,
		`"2026-11-01T02:00:00"`:    `"2026-11-01T02:00:00-05:00"`,
		`"2026-03-08T02:30:00"`:    `"2026-03-08T02:30:00-05:00"`,
		`"2026-03-08T03:00:00"`:    `"2026-03-08T03:00:00-04:00"`,
		`"1800-01-01T12:00:00"`:    `"1800-01-01T16:56:02Z"`,
	} {
		require.Equal(t, want, column.InZone(raw, "date", newYork))
		require.Equal(t, raw, column.InZone(raw, "date", nil))
		require.True(t, column.Zoneless(raw, "date"), raw)
	}
	for _, raw := range []string{`"2026-01-15T08:26:40Z"`, `1741046400`, `"/Date(0)/"`, `""`, `null`, `"soon"`, `{}`, ``} {
		require.Equal(t, raw, column.InZone(raw, "date", newYork))
		require.False(t, column.Zoneless(raw, "date"), raw)
	}
	for _, raw := range []string{`"2026-01-15"`, `"9999-12-31T23:59:59"`, `"0001-01-01T00:00:00"`} {
		require.Equal(t, raw, column.InZone(raw, "date", newYork))
		require.True(t, column.Zoneless(raw, "date"), raw)
	}
	for key, isUTC := range map[string]bool{
		"date_gmt": true, "createdUtc": true, "UpdatedDateUTC": true, "start.utc": true, "utc_time": true, "dateutc": true,
		"mgmt_date": false, "outcome_at": false, "gmt_create": false, "time_utc+8": false, "": false,
	} {
		const raw = `"2026-01-15T08:26:40"`
		require.Equal(t, isUTC, column.InZone(raw, key, newYork) == `"2026-01-15T08:26:40Z"`, key)
		require.Equal(t, !isUTC, column.Zoneless(raw, key), key)
	}
}

func FuzzASpellingWritesJSON(f *testing.F) {
	for _, c := range spellings {
		f.Add(c[0])
	}
	f.Fuzz(func(t *testing.T, text string) {
		if spelling, ok := column.SpellingOf(string(column.AppendString(nil, text))); ok {
			require.True(t, json.Valid([]byte(spelling.Format(time.Unix(1795381629, 0).UTC()))))
		}
	})
}

func TestAValueIsRespelledOnlyWhereItStaysTheSameTime(t *testing.T) {
	newYork, err := time.LoadLocation("America/New_York")
	require.NoError(t, err)
	const summer, day = `"2026-07-03T14:26:40.5+00:00"`, `"2026-07-03"`
	for _, c := range [][4]string{
		{summer, `"2026-01-01T08:00:00"`, "date", `"2026-07-03T10:26:40"`},
		{summer, `"2026-01-01T08:00:00"`, "date_gmt", `"2026-07-03T14:26:40"`},
		{summer, `"2026-01-01T08:00:00.000+0100"`, "date", `"2026-07-03T15:26:40.500+0100"`},
		{summer, `"13/01/2026 08:00"`, "date", `"03/07/2026 10:26"`},
		{summer, `"\/Date(0)\/"`, "date", `"/Date(1783088800500)/"`},
		{summer, `1741046400`, "date", `1783088800`},
		{summer, `"2026-01-01T08:00:00Z"`, "date", ""},
		{summer, `"2026-01-01"`, "date", ""},
		{summer, `"01/01/2026 08:00"`, "date", ""},
		{summer, `null`, "date", ""},
		{`"2026-11-01T05:30:00+00:00"`, `"2026-01-01T08:00:00"`, "date", `"2026-11-01T01:30:00"`},
		{`"2026-11-01T06:30:00+00:00"`, `"2026-01-01T08:00:00"`, "date", ""},
		{day, `"04.03.2025"`, "date", `"03.07.2026"`},
		{day, `20250304`, "date", `20260703`},
		{day, `"2025-03-04T00:00:00"`, "date", `"2026-07-03T00:00:00"`},
		{day, `"2025-03-04T00:00:00-05:00"`, "date", `"2026-07-03T00:00:00-05:00"`},
	} {
		got, ok := column.Respell(column.Infer(c[0]), c[0], c[1], c[2], newYork)
		require.Equal(t, c[3] != "", ok, c)
		if ok {
			require.Equal(t, c[3], got, c)
		}
	}
}
