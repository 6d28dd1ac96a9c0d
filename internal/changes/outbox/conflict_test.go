package outbox_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/loaders"
)

// collide edits note 1 and deletes note 2, while the server changes both.
func (s *site) collide() {
	s.exec(`UPDATE app.notes SET title = 'mine', tags = '["b","mine"]' WHERE id = 1; DELETE FROM app.notes WHERE id = 2`)
	s.put("notes", "1", `{"title":"theirs","body":"theirs","tags":["theirs","a","b"]}`)
	s.put("notes", "2", `{"body":"theirs"}`)
}

// reset makes both sides agree on the notes again.
func (s *site) reset() {
	for _, op := range s.operations() {
		_, err := s.e.Outbox.Resolve(s.t.Context(), op.ID, loaders.Discard, nil)
		require.NoError(s.t, err)
	}
	for _, id := range []string{"1", "2"} {
		s.put("notes", id, `{"title":"old","body":"old","tags":["a","b"],"deletedAt":null}`)
	}
	s.sync()
	s.taken()
}

func (s *site) requireNote2(deleted bool) {
	s.t.Helper()
	require.Equal(s.t, !deleted, len(s.live("notes")) == 3)
	require.Equal(s.t, fmt.Sprint(deleted), s.text(`SELECT _deleted_at IS NOT NULL FROM app.notes WHERE id = 2`))
}

func TestEachStrategyEndsAnUpdateAndADeleteAlikeOnBothSides(t *testing.T) {
	t.Parallel()
	const theirs, mine = `{"title":"theirs","body":"theirs","tags":["theirs","a","b"]}`, `{"title":"mine","tags":["b","mine"]}`
	cases := []struct {
		strategy    loaders.Strategy
		serverLater bool
		note        string // empty: it waits for a person
		delete      string
	}{
		{strategy: loaders.ServerWins, note: theirs, delete: "undone"},
		{strategy: loaders.ClientWins, note: mine, delete: "done"},
		{strategy: loaders.Merge, note: `{"title":"mine","body":"theirs","tags":["b","mine"]}`, delete: "waits"},
		{strategy: loaders.AutoPreserve, note: `{"title":"mine","body":"theirs","tags":["theirs","b","mine"]}`, delete: "waits"},
		{strategy: loaders.Manual, delete: "waits"},
		{strategy: loaders.LastWriteWins, note: mine, delete: "done"},
		{strategy: loaders.LastWriteWins, serverLater: true, note: theirs, delete: "undone"},
	}
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		client := s.follow()
		for _, tc := range cases {
			t.Log(tc.strategy)
			s.e.Config.Sources[0].Entities[0].Write.Conflict = tc.strategy
			if tc.serverLater {
				s.locked(func() { s.clock = time.Now().Add(time.Hour) })
			}
			s.collide()
			s.push()
			waiting := 0
			if tc.note == "" {
				waiting++
				s.row("1", mine)
				s.has(t, "notes", "1", theirs)
			} else {
				s.both("1", tc.note)
			}
			s.requireNote2(tc.delete == "done")
			require.Equal(t, fmt.Sprint(tc.delete == "waits"), s.text(`SELECT _deleted_locally_at IS NOT NULL FROM app.notes WHERE id = 2`))
			if tc.delete == "waits" {
				waiting++
			}
			require.Len(t, s.operations(), waiting)
			client.equalsTables()
			s.reset()
		}
	})
}

func TestEachStrategyEndsAnEditOfATombstoneAlikeOnBothSides(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "")
	for strategy, want := range map[loaders.Strategy]struct {
		title   string
		deleted bool
	}{
		loaders.ServerWins: {"old", true}, loaders.Manual: {"old", true},
		loaders.ClientWins: {"mine", false}, loaders.LastWriteWins: {"mine", false},
		loaders.Merge: {"mine", true}, loaders.AutoPreserve: {"mine", true},
	} {
		t.Log(strategy)
		s.e.Config.Sources[0].Entities[0].Write.Conflict = strategy
		s.exec(`UPDATE app.notes SET title = 'mine' WHERE id = 2`)
		s.put("notes", "2", `{"deletedAt":"2024-01-02T00:00:00Z"}`)
		if s.push(); strategy == loaders.Manual {
			_, err := s.e.Outbox.Resolve(t.Context(), s.operations()[0].ID, loaders.AcceptServer, nil)
			require.NoError(t, err)
		}
		require.Empty(t, s.operations())
		s.both("2", fmt.Sprintf(`{"title":%q}`, want.title))
		s.requireNote2(want.deleted)
		s.reset()
	}
}

func TestAPersonHasFiveResolutions(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "conflict: manual")
		client := s.follow()
		for choice, note := range map[loaders.Choice]string{
			loaders.AcceptServer: `{"title":"theirs","body":"theirs"}`,
			loaders.Discard:      `{"title":"theirs","body":"theirs"}`,
			loaders.AcceptClient: `{"title":"mine","tags":["b","mine"]}`,
			loaders.AcceptMerged: `{"title":"ours","body":"theirs","tags":["b","mine"]}`,
			loaders.Defer:        "",
		} {
			t.Log(choice)
			s.collide()
			s.push()
			ops := s.operations()
			require.Equal(t, outbox.Conflict, ops[0].State)
			require.JSONEq(t, `["old","mine","theirs","old","theirs"]`, fmt.Sprintf("[%s,%s,%s,%s,%s]",
				ops[0].Base["title"], ops[0].Changes["title"], ops[0].Server["title"], ops[0].Base["body"], ops[0].Server["body"]))
			for _, op := range ops {
				var merged map[string]json.RawMessage
				if choice == loaders.AcceptMerged {
					merged = values(`{"title":"ours"}`)
				}
				_, err := s.e.Outbox.Resolve(t.Context(), op.ID, choice, merged)
				require.NoError(t, err)
			}
			if s.push(); choice == loaders.Defer {
				require.Len(t, s.operations(), 2)
			} else {
				require.Empty(t, s.operations())
				s.both("1", note)
				s.requireNote2(choice == loaders.AcceptClient)
				s.row("2", `{"_deleted_locally_at":null}`)
			}
			client.equalsTables()
			s.reset()
		}
	})
}

func TestGoHooksDecideAndTheirFaultsLoseNothing(t *testing.T) {
	t.Parallel()
	var seen atomic.Pointer[loaders.Conflict]
	s := newSite(t, "sync", "conflict: merge", func(cfg *config.Config) {
		cfg.Sources[0].Entities[0].Write.Merge = func(_ context.Context, c loaders.Conflict) (json.RawMessage, error) {
			if c.Kind == loaders.Delete {
				panic("no idea")
			}
			seen.Store(&c)
			return []byte(`{"title":"from the hook"}`), nil
		}
	})
	s.collide()
	s.push()
	s.both("1", `{"title":"from the hook"}`)
	c := seen.Load()
	require.Equal(t, []any{"old", "mine", "theirs"}, []any{parse(string(c.Base))["title"], parse(string(c.Local))["title"], parse(string(c.Server))["title"]})
	require.Contains(t, s.operations()[0].Error, "panicked: no idea")
	require.Len(t, published[events.ConflictDetected](s), 2)
	require.Equal(t, loaders.AcceptMerged, published[events.ConflictResolved](s)[0].Choice)
	require.Equal(t, "2", published[events.ConflictUnresolved](s)[0].RecordID)
}

// keepChanging has another client write to a note just before each of the next writes.
func (s *site) keepChanging(times int32) {
	var n atomic.Int32
	s.interceptWith(func(r request) *answer {
		if i := n.Load(); r.writes() && i < times {
			s.put("notes", r.id, fmt.Sprintf(`{"body":"theirs %d"}`, n.Add(1)))
		}
		return nil
	})
}

func TestAMergeIsSentWithItsNewBaseAndKeyAndNeverForced(t *testing.T) {
	t.Parallel()
	for _, dialect := range []string{"sync", "etag"} {
		t.Run(dialect, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, dialect, "")
			s.keepChanging(2)
			s.exec(`UPDATE app.notes SET title = NULL, tags = '["b"]' WHERE id = 1`)
			s.push()
			s.both("1", `{"title":null,"tags":["b"],"body":"theirs 2"}`)
			keys := map[string]bool{}
			for _, r := range s.writes() {
				keys[r.header.Get("X-Idempotency-Key")] = true
				require.Empty(t, r.header.Get("X-Force-Update"))
			}
			require.Len(t, keys, 3)
		})
	}
}

func TestAConflictThatKeepsComingBackEndsAfterThreeTries(t *testing.T) {
	t.Parallel()
	for _, drop := range []bool{false, true} {
		t.Run(fmt.Sprint("drop ", drop), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "sync", fmt.Sprint("drop_unresolved: ", drop))
			s.keepChanging(100)
			s.exec(`UPDATE app.notes SET title = 'mine' WHERE id = 1; DELETE FROM app.notes WHERE id = 2`)
			s.push()
			s.push()
			require.Len(t, s.writes(), 1+3+1)
			unresolved := published[events.ConflictUnresolved](s)
			require.Len(t, unresolved, 2)
			require.Equal(t, drop, unresolved[0].Dropped)
			if drop {
				require.Empty(t, s.operations())
				s.both("1", `{"title":"old","body":"theirs 5"}`)
			} else {
				require.Contains(t, s.operations()[0].Error, "after 3 tries")
			}
		})
	}
}

func TestALaterEditDoesNotEraseWhatAnEarlierOneMerged(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		s.exec(`UPDATE app.notes SET tags = tags || '"c"' WHERE id = 1; UPDATE app.notes SET tags = tags || '"d"', meta = '{"x":2}' WHERE id = 1`)
		s.put("notes", "1", `{"tags":["a","b","theirs"],"meta":{"x":1,"y":1,"z":1}}`)
		s.push()
		s.both("1", `{"tags":["a","b","theirs","c","d"],"meta":{"x":2,"z":1}}`)
	})
}

func TestAnEditOfARecordThatIsGoneLeavesATrace(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		s.exec(`UPDATE app.notes SET title = 'mine' WHERE id = 1; DELETE FROM app.notes WHERE id = 2`)
		s.locked(func() {
			delete(s.kinds["notes"], "1")
			delete(s.kinds["notes"], "2")
		})
		s.syncFails("the record is gone")
		ops := s.operations()
		require.Len(t, ops, 1)
		require.True(t, ops[0].Gone)
		require.Equal(t, "{3}", s.text(`SELECT array_agg(id) FROM app.notes WHERE _deleted_at IS NULL`))

		_, err := s.e.Outbox.Resolve(t.Context(), ops[0].ID, loaders.AcceptClient, nil)
		require.NoError(t, err)
		s.sync()
		require.Len(t, s.live("notes"), 2)
		s.both(s.live("notes")[0], `{"title":"mine","body":"old","_deleted_at":null}`)
	})
}

func TestARefusalThatIsNotAboutTheBaseIsARejection(t *testing.T) {
	t.Parallel()
	s := newSite(t, "etag", "conflict: server_wins")
	for status, reason := range map[int]string{http.StatusConflict: "not today", http.StatusNotFound: "check the path of write.update"} {
		s.refuseWrites(status)
		s.exec(`UPDATE app.notes SET title = 'taken' WHERE id = 1`)
		s.push()
		op := s.operations()[0]
		require.Equal(t, outbox.Rejected, op.State)
		require.Contains(t, op.Error, reason)
		s.row("1", `{"title":"taken","_deleted_at":null}`)
		require.Len(t, s.writes(), 1)
		s.reset()
	}
}
