package ddl

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

func TestAnEditIsPushedAsSoonAsTheDefinitionHasWrite(t *testing.T) {
	t.Parallel()
	s := newSite(t, readOnly)
	s.sync()
	s.reconfigure()
	require.NoError(t, s.e.Schema.ExpectEdits(t.Context(), "shop"))
	s.exec(`UPDATE shop.users SET age = 1 WHERE id = 1`)
	s.sync()
	s.sent(`update 1 {"age":1}`)
}

func TestAnEntityThatIsRemovedRefusesEditsAndGoesWithItsTable(t *testing.T) {
	t.Parallel()
	renamed := func(s *loaders.Source) { s.Entities[0].Name = "people" }
	s := newSite(t)
	s.sync()
	s.reconfigure(renamed)
	s.sync()
	_, err := s.e.Pool.Exec(t.Context(), `UPDATE shop.users SET age = 1`)
	require.ErrorContains(t, err, "has left the configuration")

	s.reconfigure()
	require.Zero(t, s.sync().Requests)
	s.exec(`UPDATE shop.users SET age = 1 WHERE id = 1; DROP TABLE shop.people`)
	s.sync()
	s.sent(`update 1 {"age":1}`)
	require.Equal(t, "{badges,teams,users}", s.text(`SELECT array_agg(name ORDER BY name) FROM freshet.entities`))
	for _, table := range strings.Fields(s.text(`
		SELECT string_agg(table_name, ' ') FROM information_schema.columns
		WHERE table_schema = 'freshet' AND column_name = 'entity_id' AND data_type = 'integer'`)) {
		require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.`+table+` WHERE entity_id NOT IN (SELECT id FROM freshet.entities)`), table)
	}
}

func TestEditsDoNotFollowASourceToAnotherAccount(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sync()
	s.exec(`DELETE FROM shop.users WHERE id = 1; INSERT INTO shop.users (name) VALUES ('first')`)
	s.reconfigure(func(s *loaders.Source) { s.Account = "second" })
	require.NoError(t, s.e.Apply(t.Context()))
	s.exec(`UPDATE shop.users SET age = 2 WHERE id = 2`) // still the first account's row
	require.Contains(t, strings.Join(s.sync().Warnings, "\n"), "3 local edits are rejected (it was made before the source's address or account changed")
	s.sent()

	operations, err := s.e.Outbox.List(t.Context(), outbox.Filter{})
	require.NoError(t, err)
	for _, op := range operations[:2] {
		_, err := s.e.Outbox.Resolve(t.Context(), op.ID, loaders.Discard, nil)
		require.NoError(t, err)
	}
	require.NoError(t, s.e.Outbox.Retry(t.Context(), operations[2].ID))
	s.exec(`UPDATE shop.users SET age = 3 WHERE id = 3`)
	s.sync()
	s.sent(`update 2 {"age":2}`, `update 3 {"age":3}`)
	s.converged()
}

func TestAWorkerThatStillNamesTheOldAccountPushesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	old := testengine.Open(t, s.e.Config)
	s.sync()
	s.reconfigure(func(s *loaders.Source) { s.Account = "second" })
	s.sync()
	s.exec(`UPDATE shop.users SET age = 2 WHERE id = 2`)
	require.NoError(t, old.Outbox.Push(t.Context(), t.Context(), "shop"))
	s.sent()
	s.sync()
	s.sent(`update 2 {"age":2}`)
}

func TestAnEditOfAReadOnlyTableIsUndoneWhereTheSourceOmitsTheKey(t *testing.T) {
	t.Parallel()
	s := newSite(t, readOnly)
	s.sync()
	s.exec(`UPDATE shop.users SET city = 'a' WHERE id < 3; UPDATE shop.users SET city = 'b' WHERE id < 3;
		UPDATE shop.users SET _deleted_locally_at = now() WHERE id = 3`)
	require.Empty(t, s.sync().Warnings)
	s.converged()
	require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.displaced`))

	s.reconfigure(readOnly, func(s *loaders.Source) { s.Entities[0].Absent = loaders.AbsentKeep })
	s.with(func() { delete(s.users[2], "city") })
	s.exec(`UPDATE shop.users SET city = 'c' WHERE id = 2`)
	s.sync()
	require.Equal(t, "Quito", s.text(`SELECT city FROM shop.users WHERE id = 2`))
}

func TestALocalSourceKeepsTheValuesThatFitANewTypeOrARenamedColumn(t *testing.T) {
	t.Parallel()
	local := func(as loaders.Type) func(*loaders.Source) {
		return func(s *loaders.Source) {
			*s = loaders.Source{Name: "shop", Local: true, Entities: []loaders.Entity{{
				Name: "users", Fields: []loaders.Field{{Name: "id", Type: loaders.Integer}, {Name: "age", Type: as}},
			}}}
		}
	}
	const rows = `SELECT jsonb_agg(jsonb_build_array(age, _rescued) ORDER BY id) FROM shop.users`
	s := newSite(t, local(loaders.Text))
	require.NoError(t, s.e.Apply(t.Context()))
	s.exec(`INSERT INTO shop.users VALUES (1, '1'), (2, '2'), (3, 'n/a')`)
	s.follow()
	s.reconfigure(local(loaders.Integer))
	require.Equal(t, []string{"shop.users: some values of age are not of type integer (1); they are in _rescued"}, s.sync().Warnings)
	require.JSONEq(t, `[[1,null],[2,null],[null,{"age":"n/a"}]]`, s.text(rows))
	require.True(t, s.follow())

	s.exec(`ALTER TABLE shop.users RENAME age TO years`)
	s.sync()
	require.JSONEq(t, `[[1,null],[2,null],[null,{"age":"n/a"}]]`, s.text(rows))
}

func TestAReplicaThatLosesAColumnGetsItBackAndSendsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.replicate()
	s.sync()
	s.converged()
	for _, name := range []string{"add it again", "swap with a copy", "rename"} {
		t.Log(name)
		_, err := s.follower.Pool.Exec(t.Context(), tidy+harms[name])
		require.NoError(t, err)
		s.converged()
		s.converged()
		s.sync()
		s.sent()
	}
}

func TestWhatAForeignKeyChangesInARebuildIsStaleAndNotSent(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.with(func() { s.set(1, record{"team": 9}) })
	s.sync()
	s.exec(`INSERT INTO shop.teams (id) VALUES (9); ALTER TABLE shop.users ADD FOREIGN KEY (team) REFERENCES shop.teams ON DELETE SET NULL`)
	s.follow()
	_, err := s.e.Sync(t.Context(), "shop", engine.Request{Entity: "teams", Clear: true})
	require.NoError(t, err)
	require.Equal(t, "null", s.text(`SELECT team FROM shop.users WHERE id = 1`))
	require.Equal(t, "{team}", s.text(`SELECT array_agg(field) FROM freshet.field_freshness WHERE stale AND entity = 'users'`))
	require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.outbox`))
	s.follow()
	require.Nil(t, s.fed["1"]["team"])
	s.sent()
}
