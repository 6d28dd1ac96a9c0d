package outbox_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

func TestACreatedRecordTakesTheSourcesIDAndReferencesFollow(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "conflict: manual")
		client := s.follow()
		s.exec(`
			CREATE TABLE app.own (note bigint REFERENCES app.notes ON UPDATE CASCADE);
			INSERT INTO app.notes (title) VALUES ('parent');
			INSERT INTO app.own VALUES (-1);
			INSERT INTO app.tasks (name, note) VALUES ('child', -1);
			UPDATE app.notes SET body = 'edited before its push' WHERE id = -1`)
		require.True(t, s.operations()[1].Blocked)
		s.push()
		require.Empty(t, s.operations())
		s.both("101", `{"title":"parent","body":"edited before its push"}`)
		s.has(t, "tasks", "102", `{"name":"child","note":101}`)
		require.Equal(t, "(102,101)", s.text(`SELECT (id, note) FROM app.tasks`))
		require.Equal(t, "101", s.text(`SELECT note FROM app.own`))
		require.Equal(t, "101", published[events.OperationPushed](s)[0].ReplacedBy)
		client.equalsTables()
		require.NotContains(t, client.records["notes"], "-1")

		// A client may still hold the temporary id.
		s.exec(`INSERT INTO app.tasks (name, note) VALUES ('late', -1)`)
		table, err := s.e.Table(t.Context(), "app", "notes")
		require.NoError(t, err)
		id, _, err := s.e.Outbox.Edit(t.Context(), table, outbox.Edit{Kind: loaders.Update, ID: "-1", Values: values(`{"title":"late"}`)})
		require.NoError(t, err)
		require.Equal(t, "101", id)
		s.sync()
		s.has(t, "tasks", "103", `{"note":101}`)
		s.both("101", `{"title":"late"}`)
	})
}

func TestACreatedRecordThatALoadBringsFirstIsStoredOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	client := s.follow()
	s.interceptWith(func(r request) *answer {
		if r.method != http.MethodPost {
			return nil
		}
		a := s.serve(r)
		_, _ = s.e.Sync(t.Context(), "app", engine.Request{Kind: "heal", Entity: "notes"})
		return &a
	})
	s.exec(`INSERT INTO app.notes (title) VALUES ('made'); UPDATE app.notes SET body = 'later' WHERE id = -1`)
	s.push()
	require.Equal(t, "{1,2,3,101}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes`))
	s.both("101", `{"title":"made","body":"later"}`)
	client.equalsTables()
}

func TestTemporaryIDsAreReplacedInListsAndInCompositeKeys(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	s := openSite(t, srv, definition("plain", srv.URL)+`      pins:
        id: [note, board]
        list: /pins
        fields: {note: {type: integer, ref: notes}, board: text, see: {type: json, ref: notes}, id: integer}
        write: {create: /pins, update: {path: "/pins/102?note={note}&board={board}"}}
`)
	s.exec(`
		INSERT INTO app.notes (title) VALUES ('parent');
		INSERT INTO app.pins (note, board, see) VALUES (-1, 'a "b"&c', '[2, -1]');
		UPDATE app.pins SET see = '[-1]'`)
	s.push()
	require.Empty(t, s.operations())
	writes := s.writes()
	require.Equal(t, parse(`{"note":101,"board":"a \"b\"&c","see":[2,101]}`), writes[1].body)
	require.Equal(t, map[string][]string{"note": {"101"}, "board": {`a "b"&c`}}, writes[2].query)
	s.has(t, "pins", "102", `{"see":[101]}`)
	s.sync()
	require.Equal(t, `[[101, [101], null]]`, s.text(`SELECT jsonb_agg(jsonb_build_array(note, see, _deleted_at)) FROM app.pins`))
}

func TestAnIDOfAnotherTypeWidensTheKey(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.interceptWith(func(r request) *answer {
		if r.method != http.MethodPost {
			return nil
		}
		s.put("notes", "a1", `{"title":"made"}`)
		return &answer{http.StatusCreated, record{"id": "a1"}}
	})
	s.exec(`INSERT INTO app.notes (title) VALUES ('made')`)
	s.push()
	require.Equal(t, "{1,2,3,a1}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes`))
}

func TestARejectedCreateIsMendedOrDiscardedWithWhatDependsOnIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.interceptWith(func(r request) *answer {
		if r.body["title"] == "bad" {
			return &answer{status: http.StatusBadRequest}
		}
		return nil
	})
	s.exec(`INSERT INTO app.notes (title) VALUES ('bad'), ('bad'); INSERT INTO app.tasks (note) VALUES (-2)`)
	s.push()
	ops := s.operations()
	s.exec(`UPDATE app.notes SET title = 'good' WHERE id < 0`)
	require.NoError(t, s.e.Outbox.Retry(t.Context(), ops[0].ID))
	_, err := s.e.Outbox.Resolve(t.Context(), ops[1].ID, loaders.Discard, nil)
	require.NoError(t, err)
	s.push()
	s.both("101", `{"title":"good"}`)
	require.Equal(t, "{1,2,3,101}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes`))
	require.Len(t, s.operations(), 1)
	require.Contains(t, s.operations()[0].Error, "whose create was discarded")
}

func TestAnIDOfTheEditorsOwnIsPutAndMayBeUsedAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "")
	client := s.follow()
	s.exec(`INSERT INTO app.notes (id, title) VALUES (7, 'seven')`)
	s.exec(`DELETE FROM app.notes WHERE id = 1; INSERT INTO app.notes (id, title, meta) VALUES (1, 'again', '{"z":1}')`)
	s.row("1", `{"title":"again","body":null,"_deleted_locally_at":null}`)
	client.equalsTables()
	testengine.Sync(t, s.e, "app", engine.Request{})
	require.Empty(t, s.operations())
	require.Empty(t, published[events.ConflictDetected](s))
	s.both("7", `{"title":"seven"}`)
	s.both("1", `{"title":"again","body":null,"meta":{"z":1},"_deleted_at":null,"deletedAt":null}`)
	client.equalsTables()
}

func TestACreatedRecordThatALoadBringsFirstKeepsWhatUsersHaveAttachedToIt(t *testing.T) {
	t.Parallel()
	for _, target := range []string{"id", "mine"} {
		t.Run("referred to by "+target, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "plain", "")
			client := s.follow()
			s.interceptWith(func(r request) *answer {
				if r.method != http.MethodPost {
					return nil
				}
				a := s.serve(r)
				_, _ = s.e.Sync(t.Context(), "app", engine.Request{Kind: "heal", Entity: "notes"})
				return &a
			})
			s.exec(`
				ALTER TABLE app.notes ADD mine bigint UNIQUE, ADD twice bigint GENERATED ALWAYS AS (2 * mine) STORED;
				CREATE TABLE app."Own" (note bigint REFERENCES app.notes (` + target + `) ON UPDATE CASCADE ON DELETE CASCADE);
				INSERT INTO app.notes (title, mine) VALUES ('made', 7);
				INSERT INTO app."Own" SELECT ` + target + ` FROM app.notes WHERE mine = 7`)
			s.push()
			require.Empty(t, s.operations())
			require.Equal(t, "(101,made,7,14)", s.text(`SELECT (id, title, mine, twice) FROM app.notes JOIN app."Own" ON note = `+target))
			require.Equal(t, "{1,2,3,101}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes`))
			s.exec(`ALTER TABLE app.notes DROP twice, DROP mine CASCADE`)
			client.equalsTables()
		})
	}
}
