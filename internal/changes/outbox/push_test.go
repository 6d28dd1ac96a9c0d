package outbox_test

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

func TestASyncPushesEveryKindOfEditAndThenPulls(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		client := s.follow()
		s.exec(`UPDATE app.notes SET title = 'new', body = NULL, meta = meta - 'x' WHERE id = 1`)
		require.EqualValues(t, 1, s.exec(`DELETE FROM app.notes WHERE id = 2`))
		s.exec(`INSERT INTO app.notes (title) VALUES ('made')`)
		require.Equal(t, "true", s.text(`SELECT _deleted_locally_at IS NOT NULL AND _deleted_at IS NULL FROM app.notes WHERE id = 2`))

		run := s.sync()
		requests := s.taken()
		require.EqualValues(t, 3, run.Pushed)
		require.EqualValues(t, len(requests), run.Requests)
		firstPull := slices.IndexFunc(requests, func(r request) bool { return r.id == "" && !r.writes() })
		require.False(t, slices.ContainsFunc(requests[firstPull:], request.writes), "a push came after the pull")
		for _, r := range slices.DeleteFunc(requests, func(r request) bool { return !r.writes() }) {
			require.NotEmpty(t, r.header.Get("X-Idempotency-Key"))
			if r.method == http.MethodPatch {
				require.Equal(t, parse(`{"title":"new","body":null,"meta":{"y":1}}`), r.body)
			}
		}
		s.both("1", `{"title":"new","body":null,"meta":{"y":1},"tags":["a","b"]}`)
		s.both("101", `{"title":"made"}`)
		require.Equal(t, []string{"1", "101", "3"}, s.live("notes"))
		require.Equal(t, "{1,3,101}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes WHERE _deleted_at IS NULL`))
		require.Equal(t, "0", s.text(`SELECT count(*) FROM app.notes WHERE _deleted_locally_at IS NOT NULL`))
		require.Equal(t, "3", s.text(`SELECT sum(refs) FROM freshet.live_counts`))
		require.Len(t, published[events.OperationPushed](s), 3)
		client.equalsTables()

		s.put("notes", "3", `{"title":"theirs"}`)
		s.sync()
		require.Empty(t, s.writes(), "Freshet's own writes came back as edits")
		require.Empty(t, s.operations())
	})
}

func TestAFleetPushesWithoutASyncAndStoresTheAnswer(t *testing.T) {
	t.Parallel()
	s := newSite(t, "etag", "")
	s.interceptWith(func(r request) *answer {
		if r.writes() {
			r.body["title"], r.body["slug"] = "TIDIED", "made-by-the-source"
		}
		return nil
	})
	testengine.Work(t, testengine.Open(t, s.e.Config))
	testengine.Work(t, testengine.Open(t, s.e.Config))
	s.exec(`UPDATE app.notes SET title = 'untidy'`)
	s.drained()
	s.both("1", `{"title":"TIDIED","slug":"made-by-the-source"}`)
	requests := s.taken()
	require.Len(t, requests, 6, "one read and one write each")
	require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.field_freshness WHERE invalidated`))
}

func TestEditsInARowDoNotConflictAndTheBaseGoesBackAsItCame(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "conflict: manual")
		for i := range 3 {
			s.exec(`UPDATE app.notes SET title = $1 WHERE id = 1`, fmt.Sprint(i))
		}
		s.push()
		s.exec(`UPDATE app.notes SET title = '3' WHERE id = 1`)
		s.push()
		writes := s.writes()
		require.Equal(t, []any{"0", "1", "2", "3"}, titles(writes, "1"))
		require.Empty(t, published[events.ConflictDetected](s))
		if dialect == "sync" {
			require.Equal(t, "2024-01-02T03:04:06.12345679+02:00", writes[0].body["_baseUpdatedAt"])
		}
	})
}

func TestAPullLeavesPendingEditsAlone(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		s.refuseWrites(http.StatusServiceUnavailable)
		s.exec(`UPDATE app.notes SET title = 'mine' WHERE id = 1; DELETE FROM app.notes WHERE id = 2; INSERT INTO app.notes (title) VALUES ('made')`)
		s.put("notes", "1", `{"title":"theirs","body":"theirs"}`)
		run := testengine.Sync(t, s.e, "app", engine.Request{Mode: loaders.ModeFull, Clear: true})
		require.Equal(t, "incomplete", run.Status)
		s.row("1", `{"title":"mine","body":"theirs"}`)
		s.row("-1", `{"title":"made","_deleted_at":null}`)
		require.Equal(t, "true", s.text(`SELECT _deleted_locally_at IS NOT NULL FROM app.notes WHERE id = 2`))

		for _, op := range s.operations() {
			_, err := s.e.Outbox.Resolve(t.Context(), op.ID, loaders.Discard, nil)
			require.NoError(t, err)
		}
		s.sync()
		s.both("1", `{"title":"theirs"}`)
		require.Equal(t, "{1,2,3}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes WHERE coalesce(_deleted_at, _deleted_locally_at) IS NULL`))
	})
}

func TestALoadThatOverlapsAPushDoesNotBringTheOldValueBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	read, pushed := make(chan struct{}), make(chan struct{})
	var stale answer
	var once sync.Once
	healed := make(chan *engine.Run, 1)
	s.interceptWith(func(r request) *answer {
		if r.writes() { // the load begins after the write, and yet is served before it
			once.Do(func() {
				go func() {
					run, _ := s.e.Sync(t.Context(), "app", engine.Request{Kind: "heal", Entity: "notes"})
					healed <- run
				}()
			})
			<-read
		} else if r.id == "" {
			stale = s.serve(r)
			close(read)
			<-pushed
			return &stale
		}
		return nil
	})
	s.exec(`UPDATE app.notes SET title = 'mine' WHERE id = 1`)
	s.push()
	close(pushed)
	require.Equal(t, "complete", (<-healed).Status)
	s.both("1", `{"title":"mine"}`)
}

func TestAnOutageNeitherDiscardsNorParksEdits(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusServiceUnavailable, http.StatusUnauthorized} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "sync", "")
			s.refuseWrites(status)
			testengine.Work(t, s.e)
			for i := range 3 {
				s.exec(`UPDATE app.notes SET title = $1`, fmt.Sprint(i))
			}
			testenv.Eventually(t, "the attempts exceed max_attempts", func() bool { return s.operations()[0].Attempts > 5 })
			for _, op := range s.operations() {
				require.Equal(t, outbox.Pending, op.State)
			}
			require.Contains(t, s.operations()[0].Error, "not today")
			s.interceptWith(nil)
			s.drained()
			writes := s.writes()
			for _, id := range []string{"1", "2", "3"} {
				require.Equal(t, []any{"0", "1", "2"}, slices.Compact(titles(writes, id)))
			}
			require.False(t, published[events.OperationFailed](s)[0].Rejected)
		})
	}
}

func TestAnOutageIsNotTriedWithEveryOperation(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "")
	s.refuseWrites(http.StatusBadGateway)
	s.exec(`INSERT INTO app.notes (title) SELECT n FROM generate_series(1, 300) n`)
	s.syncFails("300 local edits are not pushed yet")
	require.Less(t, len(s.writes()), 200)
}

func TestARejectionStaysVisibleAndHoldsUpOnlyItsRecord(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.refuseWrites(http.StatusUnprocessableEntity, "1")
	s.exec(`UPDATE app.notes SET title = 'first'; UPDATE app.notes SET title = 'second'`)
	s.syncFails("not today")
	refused := s.writes()
	require.Equal(t, []any{"first"}, titles(refused, "1"), "a later edit overtook the failed one")
	s.both("2", `{"title":"second"}`)
	ops := s.operations()
	require.Len(t, ops, 2)
	require.Equal(t, outbox.Rejected, ops[0].State)
	require.Contains(t, ops[0].Error, "422")
	require.True(t, ops[1].Blocked)
	require.Contains(t, s.sync().Warnings[0], "1 local edit is rejected")
	require.Empty(t, s.writes())

	s.interceptWith(nil)
	require.NoError(t, s.e.Outbox.Retry(t.Context(), ops[0].ID[:8]))
	s.sync()
	writes := s.writes()
	require.Equal(t, []any{"first", "second"}, titles(writes, "1"))
	require.False(t, slices.ContainsFunc(refused, func(r request) bool {
		return r.header.Get("Idempotency-Key") == writes[0].header.Get("Idempotency-Key")
	}), "a caching server would replay the rejection")
}

func TestARequestThatHangsHoldsUpNoOtherRecordAndCannotBeDiscarded(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "")
	arrived, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	s.interceptWith(func(r request) *answer {
		if r.id == "1" {
			close(arrived)
			<-release
		}
		return nil
	})
	testengine.Work(t, s.e)
	s.exec(`UPDATE app.notes SET title = 'slow' WHERE id = 1`)
	<-arrived
	s.exec(`UPDATE app.notes SET title = 'quick' WHERE id = 2`)
	testenv.Eventually(t, "the other edit is pushed", func() bool { return len(s.operations()) == 1 })
	s.both("2", `{"title":"quick"}`)
	_, err := s.e.Outbox.Resolve(t.Context(), s.operations()[0].ID, loaders.Discard, nil)
	require.ErrorContains(t, err, "being sent")
}

func TestALostAnswerAppliesTheEditOnce(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "conflict: manual")
		var lost sync.Map
		s.interceptWith(func(r request) *answer {
			if _, again := lost.LoadOrStore(r.method, true); r.writes() && !again {
				s.serve(r)
				return &answer{status: http.StatusGatewayTimeout}
			}
			return nil
		})
		s.exec(`UPDATE app.notes SET title = 'new' WHERE id = 1; DELETE FROM app.notes WHERE id = 2; INSERT INTO app.notes (title) VALUES ('made')`)
		s.sync()
		s.both("1", `{"title":"new"}`)
		want := []string{"1", "101", "3"}
		if dialect == "plain" { // it ignores the key
			want = []string{"1", "101", "102", "3"}
		}
		require.Equal(t, want, s.live("notes"))
		require.Empty(t, published[events.ConflictDetected](s))
	})
}

func TestRetryAfterSpendsNoAttemptsOfASync(t *testing.T) {
	t.Parallel()
	var refusals atomic.Int32
	s := newSite(t, "sync", "", func(cfg *config.Config) {
		write := cfg.Sources[0].Entities[0].Write
		update := write.Update
		write.Update = func(ctx context.Context, op loaders.Operation) (loaders.Receipt, error) {
			if refusals.Add(1) <= 4 {
				return loaders.Receipt{}, &loaders.RateLimitError{Until: time.Now().Add(20 * time.Millisecond)}
			}
			return update(ctx, op)
		}
	})
	s.exec(`UPDATE app.notes SET title = 'new' WHERE id = 1`)
	s.sync()
	s.both("1", `{"title":"new"}`)
	require.Empty(t, published[events.OperationFailed](s))
}

func TestATerseAnswerIsReadBackOrLeftStale(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "conflict: manual")
		s.interceptWith(func(r request) *answer {
			if !r.writes() {
				return nil
			}
			r.body["body"] = fmt.Sprint("about ", r.body["title"])
			if dialect == "sync" {
				r.body["body"] = "old"
			}
			a := s.serve(r)
			if a.status == http.StatusOK {
				a = answer{status: http.StatusNoContent}
			}
			return &a
		})
		s.exec(`UPDATE app.notes SET title = 'one' WHERE id = 1; UPDATE app.notes SET title = 'two' WHERE id = 1`)
		s.push()
		require.Empty(t, s.operations())
		s.both("1", `{"title":"two"}`)
		stale := s.text(`SELECT invalidated FROM freshet.field_freshness WHERE entity = 'notes' AND id = '1' AND field = 'title'`)
		if require.Equal(t, fmt.Sprint(dialect == "sync"), stale); dialect != "sync" {
			s.row("1", `{"body":"about two"}`)
		}
	})
}

func TestABacklogIsNotReadWholeForEachFewOperations(t *testing.T) {
	t.Parallel()
	const backlog, pushed = 1000, 100
	s := newSite(t, "sync", "")
	s.exec(`ALTER TABLE freshet.outbox SET (autovacuum_enabled = off); ANALYZE freshet.outbox`)
	s.exec(`INSERT INTO app.notes (title) SELECT n FROM generate_series(1, $1) n`, backlog/2)
	s.exec(`INSERT INTO app.tasks (note) SELECT id FROM app.notes WHERE id < 0`)
	// A session hands in its statistics when it ends.
	rowsRead := func() int64 {
		sessions := testengine.Value[[]int32](t, s.e, `SELECT array_agg(pid) FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'`)
		testenv.Eventually(t, "the sessions end", func() bool {
			s.e.Pool.Reset()
			return testengine.Value[bool](t, s.e, `SELECT NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid = ANY ($1) AND query LIKE '%outbox%' AND pid <> pg_backend_pid())`, sessions)
		})
		return testengine.Value[int64](t, s.e, `SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'outbox'`)
	}
	before := rowsRead()
	stop, enough := context.WithCancel(t.Context())
	defer enough()
	var writes atomic.Int32
	s.interceptWith(func(request) *answer {
		if writes.Add(1) == pushed {
			enough()
		}
		return nil
	})
	require.NoError(t, s.e.Outbox.Push(t.Context(), stop, "app"))
	read := rowsRead() - before
	require.Greater(t, read, int64(pushed))
	require.Less(t, read, int64(5*backlog))
}

func TestASyncCountsItsPushesWhileItWaitsForOthers(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "")
	release := make(chan struct{})
	s.interceptWith(func(r request) *answer {
		if r.id == "1" {
			select {
			case <-release:
			case <-t.Context().Done():
			}
		}
		return nil
	})
	s.exec(`UPDATE app.notes SET title = 'new'`)
	id, _, err := s.e.Start(t.Context(), "app", engine.Request{})
	require.NoError(t, err)
	testengine.Work(t, s.e)
	testenv.Eventually(t, "two pushes are counted", func() bool {
		run, err := s.e.Run(t.Context(), id)
		return err == nil && run.Pushed == 2
	})
	close(release)
	run, err := s.e.Wait(t.Context(), id)
	require.NoError(t, err)
	require.EqualValues(t, 3, run.Pushed)
}

func TestPushesKeepToTheSourcesRateLimit(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "rate_limit: 5/h")
	s.exec(`INSERT INTO app.notes (title) SELECT n FROM generate_series(1, 10) n`)
	s.push()
	sent := len(s.writes())
	require.Positive(t, sent)
	require.LessOrEqual(t, sent, 3, "the first sync has made two requests")
	require.Len(t, s.operations(), 10-sent)
	require.Zero(t, s.operations()[0].Attempts)
}

func TestADiscardedDeleteThatMayHaveArrivedIsLoadedAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, "etag", "ttl: 1h")
	s.interceptWith(func(r request) *answer {
		if r.writes() {
			s.serve(r)
		}
		if r.writes() || len(s.live("notes")) < 3 {
			return &answer{status: http.StatusUnauthorized}
		}
		return nil
	})
	s.exec(`DELETE FROM app.notes WHERE id = 1`)
	s.push()
	_, err := s.e.Outbox.Resolve(t.Context(), s.operations()[0].ID, loaders.Discard, nil)
	require.NoError(t, err)
	s.interceptWith(nil)
	s.sync()
	require.Equal(t, "true", s.text(`SELECT _deleted_at IS NOT NULL FROM app.notes WHERE id = 1`))
}

func TestBatchesCarryManyOperationsAndEachHasItsOwnResult(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "batch_size: 50")
	s.exec(`UPDATE app.notes SET title = 'mine' WHERE id IN (1, 2); DELETE FROM app.notes WHERE id = 3`)
	s.exec(`INSERT INTO app.notes (title) SELECT 'made' FROM generate_series(1, 60)`)
	s.put("notes", "2", `{"body":"theirs"}`)
	s.sync()
	var shapes []string
	for _, r := range s.writes() {
		ops, _ := r.body["ops"].([]any)
		shapes = append(shapes, fmt.Sprint(r.method, " ", r.kind, " ", len(ops)))
	}
	require.ElementsMatch(t, []string{"POST batch 50", "POST batch 13", "PUT notes 0"}, shapes)
	s.both("2", `{"title":"mine","body":"theirs"}`)
	require.Len(t, s.live("notes"), 62)
	require.Equal(t, "62", s.text(`SELECT count(*) FROM app.notes WHERE id > 0 AND _deleted_at IS NULL`))

	s.interceptWith(func(r request) *answer {
		if r.kind == "batch" {
			return &answer{status: http.StatusNotFound}
		}
		return nil
	})
	s.exec(`UPDATE app.notes SET title = 'singly' WHERE id = 1`)
	s.sync()
	s.both("1", `{"title":"singly"}`)
}
