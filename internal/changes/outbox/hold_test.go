package outbox_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

// limitedTo returns a source whose notes have these further keys of write.
func limitedTo(srv *server, keys string) string {
	return strings.Replace(definition("plain", srv.URL), "write: {create: /notes,", "write: {"+keys+" create: /notes,", 1)
}

func newLimitedSite(t *testing.T) *site {
	srv := newServer(t)
	return openSite(t, srv, limitedTo(srv, "confirm_over: 2,"))
}

// reconfigure opens the same installation with another definition of the source.
func (s *site) reconfigure(source string) {
	cfg := s.e.Config
	cfg.Sources = testengine.YAML(s.t, "sources:\n  app:\n"+source).Sources
	s.e = testengine.Open(s.t, cfg)
}

func (s *site) states() string {
	var states []string
	for _, op := range s.operations() {
		states = append(states, op.State)
	}
	return strings.Join(states, " ")
}

func (s *site) discard(filter outbox.Filter) {
	s.t.Helper()
	ids, err := s.e.Outbox.Pick(s.t.Context(), filter, true)
	require.NoError(s.t, err)
	for _, id := range ids {
		_, err := s.e.Outbox.Resolve(s.t.Context(), id, loaders.Discard, nil)
		require.NoError(s.t, err)
	}
}

func TestALargeTransactionIsHeldWholeUntilItIsConfirmed(t *testing.T) {
	t.Parallel()
	s := newLimitedSite(t)
	s.exec(`INSERT INTO app.tasks (name) VALUES ('before'); UPDATE app.notes SET title = 'all'; INSERT INTO app.tasks (name) VALUES ('after')`)
	require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.outbox WHERE state = 'pending'`), "a worker that knows no limit would send them")
	s.exec(`UPDATE app.notes SET body = 'behind' WHERE id = 1`)
	s.exec(`INSERT INTO app.notes (title) VALUES ('beside')`)

	run := s.sync()
	require.EqualValues(t, 1, run.Pushed)
	require.Len(t, s.writes(), 1)
	require.Regexp(t, `app.notes: 3 local edits are held .*confirm_over: 2`, run.Warnings[0])
	require.Equal(t, "held held held held held pending", s.states())
	held := s.operations()[0]
	require.Equal(t, 5, held.HeldTogether)
	s.row("2", `{"title":"all"}`)

	require.ErrorContains(t, s.e.Outbox.Retry(t.Context(), held.ID), "confirm")
	_, err := s.e.Outbox.Resolve(t.Context(), held.ID, loaders.AcceptClient, nil)
	require.ErrorContains(t, err, "confirm")
	retried, err := s.e.Outbox.Pick(t.Context(), outbox.Filter{}, false)
	require.NoError(t, err)
	require.Len(t, retried, 1)

	require.NoError(t, s.e.Outbox.Confirm(t.Context(), held.ID[:8]))
	require.ErrorContains(t, s.e.Outbox.Confirm(t.Context(), held.ID), "not held")
	confirmed, err := s.e.Outbox.ConfirmAll(t.Context(), outbox.Filter{Transaction: held.Transaction})
	require.NoError(t, err)
	require.Len(t, confirmed, 4)
	require.EqualValues(t, 6, s.sync().Pushed)
	s.both("1", `{"title":"all","body":"behind"}`)
}

func TestDiscardingAHeldTransactionRestoresItsRowsAndLeavesAnotherHeld(t *testing.T) {
	t.Parallel()
	s := newLimitedSite(t)
	s.exec(`DELETE FROM app.notes`)
	s.exec(`INSERT INTO app.notes (title) SELECT 'new' FROM generate_series(1, 4)`)
	s.discard(outbox.Filter{Transaction: s.operations()[0].Transaction})
	require.Equal(t, "held held held held", s.states())
	s.discard(outbox.Filter{State: outbox.Held})
	require.Empty(t, s.sync().Warnings)
	require.Empty(t, s.writes())
	require.Equal(t, "{1,2,3}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes WHERE coalesce(_deleted_at, _deleted_locally_at) IS NULL`))
}

func TestOnlyTheRowsThatOneTransactionKeepsEditedCount(t *testing.T) {
	t.Parallel()
	s := newLimitedSite(t)
	s.exec(`UPDATE app.notes SET title = 'a' WHERE id < 3; UPDATE app.notes SET title = 'b' WHERE id < 3`)
	s.exec(`BEGIN; SAVEPOINT slip; DELETE FROM app.notes; ROLLBACK TO slip; UPDATE app.notes SET title = 'c' WHERE id > 1; COMMIT`)
	s.exec(`INSERT INTO app.tasks (name) SELECT 'unlimited' FROM generate_series(1, 3)`)
	require.EqualValues(t, 9, s.sync().Pushed)

	s.exec(`BEGIN; UPDATE app.notes SET title = 'd' WHERE id = 1; SAVEPOINT kept; DELETE FROM app.notes WHERE id > 1; RELEASE kept; COMMIT`)
	require.Equal(t, "held held held", s.states())
}

func TestANewLimitHoldsWhatIsQueuedAndLiftingItConfirmsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.exec(`UPDATE app.notes SET title = 'all'`)
	s.reconfigure(limitedTo(s.server, "confirm_over: 2,"))
	s.push()
	require.Empty(t, s.writes())
	s.reconfigure(limitedTo(s.server, ""))
	s.sync()
	s.exec(`INSERT INTO app.notes (title) SELECT 'new' FROM generate_series(1, 3)`)
	require.EqualValues(t, 3, s.sync().Pushed)
	require.Equal(t, "held held held", s.states())
}

func TestARetriedCreateTakesNoHeldUpdateAlong(t *testing.T) {
	t.Parallel()
	s := newLimitedSite(t)
	s.refuseWrites(http.StatusBadRequest)
	s.exec(`INSERT INTO app.notes (title) VALUES ('made')`)
	s.push()
	s.interceptWith(nil)
	s.exec(`UPDATE app.notes SET title = 'slip'`)
	require.NoError(t, s.e.Outbox.Retry(t.Context(), s.operations()[0].ID))
	s.push()
	s.has(t, "notes", "101", `{"title":"made"}`)
	require.Equal(t, "held held held held", s.states())
}

func TestTheOperationsOfAnEntityThatHasLeftTheConfigurationCanBeDiscarded(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.exec(`UPDATE app.notes SET title = 'lost' WHERE id = 1; DELETE FROM app.notes WHERE id = 2; INSERT INTO app.notes (title) VALUES ('lost');
		INSERT INTO app.tasks (name) VALUES ('lost'); UPDATE app.tasks SET name = 'too'; DROP TABLE app.tasks`)
	s.reconfigure(strings.Replace(notesWith(s.server, `write: {create: /notes}`), "notes: {", "memos: {", 1))
	require.Len(t, s.operations(), 5)
	require.ErrorContains(t, s.e.Outbox.Retry(t.Context(), s.operations()[0].ID), "no longer in the configuration")
	s.discard(outbox.Filter{Entity: "tasks"})
	s.discard(outbox.Filter{Entity: "notes"})
	require.Empty(t, s.operations())
	require.Equal(t, "{old,old,old}", s.text(`SELECT array_agg(title) FROM app.notes WHERE coalesce(_deleted_at, _deleted_locally_at) IS NULL`))
	require.Empty(t, s.writes())
}
