package outbox_test

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestATimeMovedByAnHourMovesByAnHourAtTheSource(t *testing.T) {
	t.Parallel()
	for name, zone := range map[string]string{"without timezone": "", "with timezone": "    timezone: America/New_York\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := newServer(t)
			srv.put("notes", "1", `{"date":"2026-11-01T08:26:40","date_gmt":"2026-11-01T13:26:40","ends":null,"day":"04.03.2025"}`)
			s := openSite(t, srv, zone+notesWith(srv, `write: {update: "/notes/{id}"},
        fields: {date: timestamp, date_gmt: timestamp, ends: timestamp, day: date}`))
			s.exec(`UPDATE app.notes SET date = date + '1 hour', date_gmt = date_gmt + '1 hour', ends = date + '2 hours', day = day + 1 WHERE id = 1`)
			s.push()
			s.drained()
			require.Equal(t, parse(`{"date":"2026-11-01T09:26:40","date_gmt":"2026-11-01T14:26:40","ends":"2026-11-01T10:26:40","day":"05.03.2025"}`),
				s.writes()[0].body)
		})
	}
}

func TestATimeWhoseSpellingIsUnknownHasTheOffsetOfTheSourcesZone(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	s := openSite(t, srv, "    timezone: America/New_York\n"+notesWith(srv, `write: {create: /notes}, fields: {date: timestamp, date_gmt: timestamp}`))
	s.exec(`INSERT INTO app.notes (date, date_gmt) VALUES ('2026-07-01 12:00Z', '2026-07-01 12:00Z')`)
	s.push()
	require.Equal(t, parse(`{"date":"2026-07-01T08:00:00-04:00","date_gmt":"2026-07-01T12:00:00Z"}`), s.writes()[0].body)
}
