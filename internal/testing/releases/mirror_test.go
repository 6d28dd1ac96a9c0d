package releases

import (
	"encoding/json"
	"fmt"
	"maps"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet"
)

// mirrors are the queries whose rows equal a table of the source, by that table.
var mirrors = map[string]string{
	"users":    `SELECT id, name, city, active, plan FROM shop.users`,
	"teams":    `SELECT id, name FROM shop.teams`,
	"orders":   `SELECT id, total FROM depot.orders`,
	"accounts": `SELECT id, owner FROM bank.accounts`,
	"balances": `SELECT id, balance FROM bank.accounts`,
}

// assertMirrors checks that the site has what the source has, in the shop and in further tables.
func (s *site) assertMirrors(t *testing.T, further ...string) {
	t.Helper()
	want := map[string][]record{}
	s.api.with(func(source *source) {
		add := func(query string, r record) { want[query] = append(want[query], maps.Clone(r)) }
		for _, table := range append([]string{"users", "teams"}, further...) {
			for _, r := range source.list(table) {
				add(mirrors[table]+` WHERE _deleted_at IS NULL`, r)
			}
		}
		for id := range source.tables["users"] {
			add(`SELECT id, bio FROM shop.users WHERE _deleted_at IS NULL`, source.tables["profiles"][id])
		}
		for team, users := range source.members {
			for _, user := range users {
				add(`SELECT parent_id, child_id FROM shop.teams_members`, record{"parent_id": team, "child_id": user})
			}
		}
	})
	for query, records := range want {
		text, err := json.Marshal(records)
		require.NoError(t, err)
		assert.ElementsMatch(t, decode[[]record](t, string(text)), decode[[]record](t, s.json(t, query)), query)
	}
}

// feedReader is a client of the shop's feed.
type feedReader struct {
	cursor  string
	records freshet.Records
}

func newFeedReader() *feedReader { return &feedReader{records: freshet.Records{}} }

func (r *feedReader) catchUp(t *testing.T, from *server) {
	t.Helper()
	type page struct {
		Payload struct {
			Cursor string
			More   bool
		}
		Updates freshet.Updates
	}
	for range 100 {
		p := decode[page](t, from.ok(t, "GET /v1/sources/shop/updates?since="+r.cursor, ""))
		r.records.Merge(p.Updates)
		r.cursor = p.Payload.Cursor
		if p.Updates == nil && !p.Payload.More {
			return
		}
	}
	t.Fatal("the feed has no end")
}

// assertHasUsers checks that the changes which the reader got add up to the site's table.
func (r *feedReader) assertHasUsers(t *testing.T, s *site) {
	t.Helper()
	var got []string
	for id, user := range r.records["users"] {
		if user["_deleted_at"] == nil {
			got = append(got, fmt.Sprintf("%s|%v|%v|%v", id, user["name"], user["city"], user["bio"]))
		}
	}
	assert.ElementsMatch(t, s.texts(t, `SELECT concat_ws('|', id, name, city, bio) FROM shop.users WHERE _deleted_at IS NULL`), got)
}

// assertMigrated checks that the site has every migration that today's binary gives a new database.
func (s *site) assertMigrated(t *testing.T, today version) {
	t.Helper()
	empty := s.another(t, "owner.yaml")
	empty.run(t, today, "status")
	require.Equal(t, empty.migrations(t), s.migrations(t))
}

func (s *site) migrations(t *testing.T) []string {
	t.Helper()
	return s.texts(t, `SELECT m.version::text FROM freshet.migrations m ORDER BY m.version`)
}
