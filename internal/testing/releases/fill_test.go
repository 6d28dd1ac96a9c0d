package releases

import (
	"fmt"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// The requests at which the runs of the depot and the bank are interrupted.
const (
	thirdPage   = "GET /depot/orders?from=10"
	lastBalance = "GET /bank/balances/40"
)

// filled is what a version leaves behind when it is stopped in the midst of its work.
type filled struct {
	*site
	follower *site
	reader   *feedReader
	runs     []string // the ids of those that were interrupted
}

// fill has a version store some of everything, and ends its server with a signal.
func fill(t *testing.T, v version, layout string, signal syscall.Signal) *filled {
	s := newOwner(t, layout)
	f := &filled{site: s, follower: s.another(t, "follower.yaml"), reader: newFeedReader()}
	s.run(t, v, "sync", "shop")
	s.run(t, v, "sync", "news")
	s.run(t, v, "sync", "notes")
	s.exec(t, `
		CREATE VIEW public.directory AS SELECT id, name, city, bio FROM shop.users WHERE _deleted_at IS NULL;
		CREATE INDEX users_by_city ON shop.users (city);
		INSERT INTO notes.notes (id, title, pinned) VALUES ('a', 'Only here', true), ('b', 'Dropped', false);
		DELETE FROM notes.notes WHERE id = 'b'`)
	f.replicate(t, v)
	f.parkEdits(t, v)
	f.interruptRuns(t, v, signal)

	// No worker runs from here on, so the rest stays owed.
	s.exec(t, `
		UPDATE shop.users SET city = 'Oslo' WHERE id = 3;
		DELETE FROM shop.users WHERE id = 4;
		INSERT INTO shop.users (name, city, active, plan) VALUES ('Grace', 'Rome', true, '{"seats": 1}')`)
	f.mark(t, v)
	return f
}

// replicate leaves an edit of the follower in the storage, where the owner has yet to find it.
func (f *filled) replicate(t *testing.T, v version) {
	f.run(t, v, "replicate", "shop")
	f.follower.run(t, v, "replicate", "shop")
	f.follower.exec(t, `UPDATE shop.users SET city = 'Lima' WHERE id = 8`)
	f.follower.run(t, v, "replicate", "shop")
}

// parkEdits leaves a conflict on user 1 and a rejected edit of user 2.
func (f *filled) parkEdits(t *testing.T, v version) {
	f.api.put("users", 1, record{"name": "Theirs"})
	f.exec(t, `UPDATE shop.users SET name = 'Ours' WHERE id = 1; UPDATE shop.users SET name = '' WHERE id = 2`)
	f.try(t, v, "sync", "shop") // is incomplete, as the edits wait for a person
	require.Equal(t, []string{"update conflict", "update rejected"}, states(f.outbox(t, v)))
}

// interruptRuns stops one run within a list and another within a loader.
func (f *filled) interruptRuns(t *testing.T, v version, signal syscall.Signal) {
	f.api.hold(thirdPage, lastBalance)
	server := f.start(t, v, "serve")
	f.reader.catchUp(t, server)
	f.runs = []string{server.sync(t, "depot", ""), server.sync(t, "bank", "")}
	f.api.awaitHeld(t, thirdPage, lastBalance)
	testenv.Eventually(t, "two pages and some balances to be stored", func() bool {
		return f.texts(t, `SELECT ((SELECT count(*) FROM depot.orders) = 10 AND count(balance) > 0)::text FROM bank.accounts`)[0] == "true"
	})
	server.stop(t, signal)
	f.api.letGo()
}

// mark changes the source and says so: of a field, a collection, rows in bulk, and through Redis.
func (f *filled) mark(t *testing.T, v version) {
	for _, id := range []int{5, 6, 7} {
		f.api.put("profiles", id, record{"bio": fmt.Sprint("Changed ", id)})
	}
	f.api.with(func(s *source) { s.members[2] = []int{10, 11} })
	f.run(t, v, "invalidate", "shop", "users", "5", "--fields", "bio")
	f.run(t, v, "invalidate", "shop", "teams", "2", "--fields", "members")
	f.run(t, v, "invalidate", "shop", "users", "--where", "name=User 7", "--fields", "bio")

	main, err := filepath.Abs("testdata/enqueue/main.go")
	require.NoError(t, err)
	enqueue := v.build(t, main, v.binary+"-enqueue")
	_, err = tool(f.dir, enqueue, f.redis.Addr, "shop", "users", "6", "bio")
	require.NoError(t, err)
}

type operation struct{ ID, Kind, State string }

func (s *site) outbox(t *testing.T, v version) []operation {
	t.Helper()
	return decode[[]operation](t, s.run(t, v, "outbox", "list", "--json"))
}

func states(operations []operation) (states []string) {
	for _, o := range operations {
		states = append(states, o.Kind+" "+o.State)
	}
	return states
}
