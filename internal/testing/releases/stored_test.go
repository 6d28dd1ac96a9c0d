package releases

import (
	"slices"
	"syscall"
	"testing"

	"github.com/hibiken/asynq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestWhatAReleaseStoredOpensWhole(t *testing.T) {
	t.Parallel()
	// A stopped worker hands its tasks back and a killed one leaves them claimed.
	// Each case also takes one of the two layouts of replication files.
	for layout, signal := range map[string]syscall.Signal{"batching": syscall.SIGTERM, "basic": syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			eachRelease(t, func(t *testing.T, release, today version) {
				u := upgrade{fill(t, release, layout, signal), release, today}
				// Each step builds on the one before.
				_ = t.Run("opening loses and changes nothing", u.open) &&
					t.Run("what was owed is done and nothing fresh is asked for", u.finish) &&
					t.Run("parked edits can be decided", u.decide) &&
					t.Run("replication goes on from the same files", u.exchange) &&
					t.Run("the feed goes on from the same cursor", u.readFeed) &&
					t.Run("what the user made still works", u.useOwnObjects)
			})
		})
	}
}

type upgrade struct {
	*filled
	release, today version
}

// stale lists the fields that are owed a load. The news are always stale.
const stale = `SELECT concat_ws(' ', source, entity, id, field) FROM freshet.field_freshness WHERE stale AND source IN ('shop', 'depot', 'bank')`

func (u upgrade) open(t *testing.T) {
	// The queries name the release's columns, so that a later one may add others.
	queries := u.texts(t, `
		SELECT format('SELECT (%s)::text FROM %I.%I', string_agg(quote_ident(column_name), ', '), table_schema, table_name)
		FROM information_schema.columns
		WHERE table_schema IN ('shop', 'news', 'depot', 'bank', 'notes', 'public')
		   OR table_schema = 'freshet' AND table_name IN ('field_freshness', 'changes', 'zv_metadata', 'zv_change', 'zv_change_field')
		GROUP BY table_schema, table_name`)
	rows := map[string][]string{}
	for _, query := range queries {
		rows[query] = u.texts(t, query)
		require.NotEmpty(t, rows[query], query)
	}
	edits := u.outbox(t, u.release)
	require.Len(t, edits, 5)
	u.api.asked()

	u.run(t, u.today, "status")

	u.assertMigrated(t, u.today)
	for query, before := range rows {
		assert.ElementsMatch(t, before, u.texts(t, query), query)
	}
	assert.Equal(t, edits, u.outbox(t, u.today))
	assert.Empty(t, u.api.asked())
}

func (u upgrade) finish(t *testing.T) {
	owed := slices.Concat(
		[]string{"POST /token"},
		[]string{thirdPage, "GET /depot/orders?from=15"},
		u.texts(t, `SELECT 'GET /bank/balances/' || id FROM bank.accounts WHERE balance IS NULL`),
		[]string{"GET /shop/profiles/5", "GET /shop/profiles/6", "GET /shop/profiles/7", "GET /shop/teams/2/members"},
		// An edit reads its record first, a delete also afterwards, and a new record needs its profile.
		[]string{"GET /shop/users/3", "PATCH /shop/users/3", "GET /shop/users/4", "DELETE /shop/users/4", "GET /shop/users/4"},
		[]string{"POST /shop/users", "GET /shop/profiles/13"},
		[]string{"GET /news/posts?since=2020-01-03T00:00:00Z"},
	)
	require.NotEmpty(t, u.tasks(t), "the release left nothing in the queues")
	// Only the refresh token that the release was given last can replace this one.
	u.api.with(func(s *source) { s.accessToken = "revoked" })

	// Nothing asks for a sync, so what happens here happens because it was stored.
	server := u.start(t, u.today, "serve")
	for _, run := range u.runs {
		require.Equal(t, "complete", server.runStatus(t, run, "60s"))
	}
	testenv.Eventually(t, "the queued tasks and the pending edits to be done", func() bool {
		waiting := slices.ContainsFunc(u.tasks(t), func(task *asynq.TaskInfo) bool {
			require.NotEqual(t, asynq.TaskStateArchived, task.State, "%s %s: %s", task.Type, task.Payload, task.LastErr)
			// What a killed worker had stays active until asynq's lease ends, and is void by then.
			return task.State != asynq.TaskStateActive
		})
		return !waiting && len(u.outbox(t, u.today)) == 2
	})
	testenv.Eventually(t, "the marks to be served", func() bool {
		return len(u.texts(t, `SELECT bio FROM shop.users WHERE bio LIKE 'Changed %'`)) == 3 && len(u.texts(t, stale+` AND invalidated`)) == 0
	})
	for _, source := range []string{"shop", "news", "depot", "bank"} {
		require.Contains(t, []string{"complete", "incomplete"}, server.runStatus(t, server.sync(t, source, ""), "60s"))
	}
	server.stop(t, syscall.SIGTERM)

	assert.ElementsMatch(t, owed, u.api.asked())
	assert.Empty(t, u.texts(t, stale))
}

func (u upgrade) decide(t *testing.T) {
	parked := u.outbox(t, u.today)
	require.Equal(t, []string{"update conflict", "update rejected"}, states(parked))
	u.run(t, u.today, "outbox", "resolve", parked[0].ID, "--accept", "client")
	u.run(t, u.today, "outbox", "discard", parked[1].ID)
	u.run(t, u.today, "sync", "shop")

	assert.Equal(t, []string{"Ours Zürich", "User 2 Zürich", "User 3 Oslo", "Grace Rome"},
		u.texts(t, `SELECT name || ' ' || city FROM shop.users WHERE id IN (1, 2, 3, 4, 13) AND _deleted_at IS NULL ORDER BY id`))
	u.assertMirrors(t, "orders", "accounts", "balances")
}

func (u upgrade) exchange(t *testing.T) {
	// A new site reads the release's files before today's binary has written any.
	newcomer := u.another(t, "follower.yaml")
	newcomer.run(t, u.today, "replicate", "shop")
	for _, query := range []string{mirrors["users"], mirrors["teams"], `SELECT id, bio FROM shop.users`, `TABLE shop.teams_members`} {
		assert.JSONEq(t, u.follower.json(t, query+` ORDER BY 1, 2`), newcomer.json(t, query+` ORDER BY 1, 2`), query)
	}

	u.api.asked()
	u.run(t, u.today, "replicate", "shop")
	u.run(t, u.today, "sync", "shop")
	assert.Equal(t, []string{"GET /shop/users/8", "PATCH /shop/users/8"}, u.api.asked(), "the follower's edit, once")
	u.run(t, u.today, "replicate", "shop")
	for _, follower := range []*site{u.follower, newcomer} {
		follower.run(t, u.today, "replicate", "shop")
		follower.assertMirrors(t)
	}
}

func (u upgrade) readFeed(t *testing.T) {
	u.reader.catchUp(t, u.start(t, u.today, "scheduler"))
	u.reader.assertHasUsers(t, u.site)
}

func (u upgrade) useOwnObjects(t *testing.T) {
	assert.Equal(t, []string{"Grace"}, u.texts(t, `SELECT name FROM public.directory WHERE city = 'Rome'`))
	assert.Equal(t, []string{"shop.users"}, u.texts(t, `SELECT schemaname || '.' || tablename FROM pg_indexes WHERE indexname = 'users_by_city'`))

	u.exec(t, `INSERT INTO notes.notes (id, title) VALUES ('c', 'New'); DELETE FROM notes.notes WHERE id = 'a'`)
	assert.Equal(t, []string{"Only here deleted", "Dropped deleted", "New"},
		u.texts(t, `SELECT title || CASE WHEN _deleted_at IS NULL THEN '' ELSE ' deleted' END FROM notes.notes ORDER BY id`))
}
