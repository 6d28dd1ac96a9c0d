package releases

import (
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

var complaint = regexp.MustCompile(`\b(WARN|ERROR)\b`)

// The release's worker has a page, a ref, a collection, a mark and a push in flight
// while today's binary migrates. It is the only worker, so it is the one that writes
// those answers, and all that follows from them, into the new schema. A migration
// may make those writes fail. It may not let them leave anything wrong.
func TestAnOldWorkerCorruptsNothingDuringAMigration(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release, today version) {
		const members, profile, push = "GET /shop/teams/1/members?from=5", "GET /shop/profiles/5", "PATCH /shop/users/3"
		s, reader := newOwner(t, "batching"), newFeedReader()
		s.run(t, release, "sync", "shop")
		s.run(t, release, "replicate", "shop")
		old := s.start(t, release, "serve")
		reader.catchUp(t, old)

		s.api.hold(thirdPage, lastBalance, members, profile, push)
		runs := []string{old.sync(t, "depot", ""), old.sync(t, "bank", "")}
		s.api.with(func(s *source) { s.members[1] = []int{2, 3, 5, 6, 7, 8, 9} })
		s.api.put("profiles", 5, record{"bio": "Outdated on its way"})
		s.run(t, release, "invalidate", "shop", "teams", "1", "--fields", "members")
		s.run(t, release, "invalidate", "shop", "users", "5", "--fields", "bio")
		s.exec(t, `UPDATE shop.users SET city = 'Oslo' WHERE id = 3`)
		s.api.awaitHeld(t, thirdPage, lastBalance, members, profile, push)
		before := s.migrations(t)

		scheduler := s.start(t, today, "scheduler")
		s.assertMigrated(t, today)
		t.Logf("migrations under the old worker: %v", s.migrations(t)[len(before):])

		// Work that today's binary and triggers record, for the old worker to meet.
		s.api.put("profiles", 5, record{"bio": "Latest"})
		s.run(t, today, "invalidate", "shop", "users", "5", "--fields", "bio")
		s.exec(t, `INSERT INTO shop.users (name, city, active, plan) VALUES ('Grace', 'Rome', true, '{"seats": 1}')`)
		s.api.put("users", 10, record{"name": "Renamed"})
		s.api.with(func(s *source) { delete(s.tables["users"], 11) })
		runs = append(runs, scheduler.sync(t, "shop", `{"mode": "ongoing"}`))

		logged := len(old.log(t))
		s.api.letGo()
		testenv.Eventually(t, "the old worker to finish or to be refused", func() bool {
			open := slices.ContainsFunc(runs, func(id string) bool {
				return slices.Contains([]string{"queued", "running"}, scheduler.runStatus(t, id, "0s"))
			})
			return !open || !old.running() || complaint.MatchString(old.log(t)[logged:])
		})
		s.start(t, today, "worker")
		old.stop(t, syscall.SIGTERM)
		for _, run := range runs {
			require.Contains(t, []string{"complete", "incomplete"}, scheduler.runStatus(t, run, "60s"))
		}

		// An ordinary sync trusts what is stamped as fresh, so it mends nothing that was stamped wrongly.
		s.run(t, today, "sync")
		s.assertMirrors(t, "orders", "accounts", "balances")
		assert.Equal(t, []string{"Oslo", "Rome"}, s.texts(t, `SELECT city FROM shop.users WHERE city <> 'Zürich' AND _deleted_at IS NULL ORDER BY id`))
		assert.Empty(t, s.outbox(t, today))
		assert.Empty(t, s.texts(t, stale))
		reader.catchUp(t, scheduler)
		reader.assertHasUsers(t, s)
		follower := s.another(t, "follower.yaml")
		s.run(t, today, "replicate", "shop")
		follower.run(t, today, "replicate", "shop")
		follower.assertMirrors(t)

		s.api.asked()
		s.run(t, today, "sync")
		assert.Empty(t, slices.DeleteFunc(s.api.asked(), func(r string) bool { return strings.HasPrefix(r, "GET /news/") }))

		// What the old worker noted of its last rows must not hide their next change.
		s.api.put("orders", 11, record{"total": 0.25})
		s.api.put("balances", 40, record{"balance": -1})
		s.api.with(func(s *source) { delete(s.tables["orders"], 12) })
		s.run(t, today, "sync", "--mode", "full")
		s.assertMirrors(t, "orders", "accounts", "balances")
	})
}
