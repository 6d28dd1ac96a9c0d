package outbox_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestAnEditIsQueuedWithItsTransactionByARoleWithRightsOnTheTableAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.exec(`ALTER TABLE app.notes ADD own text, ADD loud text GENERATED ALWAYS AS (upper(title)) STORED`)
	s.exec(`UPDATE app.notes SET title = title, own = 'not a field'`)
	require.Empty(t, s.operations())

	role := "editor_" + uuid.NewString()[:8]
	tx, err := s.e.Pool.Begin(t.Context())
	require.NoError(t, err)
	defer tx.Rollback(t.Context())
	_, err = tx.Exec(t.Context(), strings.ReplaceAll(`
		CREATE ROLE editor; GRANT USAGE ON SCHEMA app TO editor; GRANT SELECT, INSERT, UPDATE, DELETE ON app.notes TO editor;
		SET LOCAL ROLE editor; SET LOCAL timezone = 'Asia/Tokyo';
		UPDATE app.notes SET title = 'new', updated_at = '2030-01-01 09:00' WHERE id = 1;
		DELETE FROM app.notes WHERE id = 2;
		INSERT INTO app.notes (title) VALUES ('made');
		RESET ROLE`, "editor", role))
	require.NoError(t, err)
	var queued string
	require.NoError(t, tx.QueryRow(t.Context(), `SELECT jsonb_agg(jsonb_build_array(kind, record_id, changes) ORDER BY seq) FROM freshet.outbox`).Scan(&queued))
	require.JSONEq(t, `[["update","1",{"title":"new","updated_at":"2030-01-01T00:00:00+00:00"}],["delete","2",{}],["create","-1",{"title":"made"}]]`, queued)
	require.NoError(t, tx.Rollback(t.Context()))
	require.Empty(t, s.operations())
}

func TestAPreparedStatementIsAnEditWheneverFreshetIsNotTheWriter(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.exec(`PREPARE retitle(text) AS UPDATE app.notes SET title = $1 WHERE id = 1; SET plan_cache_mode = force_generic_plan;
		SET freshet.writer = 'on'; EXECUTE retitle('a');
		RESET freshet.writer; EXECUTE retitle('b');
		SET freshet.writer = 'on'; EXECUTE retitle('c');
		RESET freshet.writer; RESET plan_cache_mode; DEALLOCATE retitle`)
	require.JSONEq(t, `[{"title":"b"}]`, testengine.Value[string](t, s.e, `SELECT jsonb_agg(changes) FROM freshet.outbox`))
}

func TestAUsersOwnTriggersFindTheirTablesWhenARowIsPutBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "")
	s.exec(`
		CREATE TABLE audit (n serial, op text);
		CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit (op) VALUES (TG_OP); RETURN NULL; END';
		CREATE TRIGGER audit AFTER INSERT OR DELETE ON app.notes FOR EACH ROW EXECUTE FUNCTION audit();
		DELETE FROM app.notes WHERE id = 1;
		INSERT INTO app.notes (id) VALUES (1)`)
	require.Equal(t, "{DELETE,INSERT,DELETE,INSERT}", s.text(`SELECT array_agg(op ORDER BY n) FROM audit`))
	require.Len(t, s.operations(), 2)
}

func TestAnInsertSucceedsWhileALoadAddsItsRef(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	load, err := s.e.Pool.Begin(t.Context())
	require.NoError(t, err)
	defer load.Rollback(t.Context())
	_, err = load.Exec(t.Context(), `INSERT INTO freshet.refs (entity_id, id, state) SELECT id, '7', 0 FROM freshet.entities WHERE name = 'notes'`)
	require.NoError(t, err)
	inserted := make(chan error, 1)
	go func() {
		_, err := s.e.Pool.Exec(t.Context(), `INSERT INTO app.notes (id) VALUES (7)`)
		inserted <- err
	}()
	testenv.Eventually(t, "the insert waits for the load", func() bool {
		return s.text(`SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'transactionid'`) == "1"
	})
	require.NoError(t, load.Commit(t.Context()))
	require.NoError(t, <-inserted)
	require.Len(t, s.operations(), 1)
}

func TestEditsThatCouldNeverReachTheSourceAreRefused(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.exec(`INSERT INTO app.tasks (name) VALUES ('x'); DELETE FROM app.notes WHERE id = 2`)
	for sql, want := range map[string]string{
		`UPDATE app.notes SET id = 9 WHERE id = 1`:                     "cannot be changed",
		`DELETE FROM app.tasks`:                                        "has no write.delete",
		`UPDATE app.notes SET _deleted_locally_at = NULL WHERE id = 2`: "is in the outbox",
		`TRUNCATE app.notes`:                                           "has edits in the outbox",
		`INSERT INTO app.notes (id) VALUES (1)`:                        "duplicate key",
	} {
		_, err := s.e.Pool.Exec(t.Context(), sql)
		require.ErrorContains(t, err, want)
	}
	require.Len(t, s.operations(), 2)
}

func TestAnEditOfAReadOnlyEntityIsStaleUntilTheSourcesValueIsBack(t *testing.T) {
	t.Parallel()
	for name, get := range map[string]string{"with get": `, get: "/notes/{id}"`, "list alone": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := newServer(t)
			s := openSite(t, srv, "    base_url: "+srv.URL+"/etag\n    ttl: 1h\n    entities:\n      notes: {list: /notes"+get+"}\n")
			client := s.follow()
			const rows = `SELECT jsonb_agg(n ORDER BY id) FROM app.notes n WHERE _deleted_at IS NULL`
			want := s.text(rows)
			for _, sql := range []string{
				`UPDATE app.notes SET title = 'wrong', meta = '{"z":1}' WHERE id = 1`,
				`UPDATE app.notes SET _deleted_at = now() WHERE id = 1`,
				`DELETE FROM app.notes WHERE id = 2`,
				`INSERT INTO app.notes (id, title) VALUES (9, 'invented')`,
				`TRUNCATE app.notes`,
			} {
				s.exec(sql)
				require.NotEqual(t, "0", s.text(`SELECT count(*) FROM freshet.field_freshness WHERE stale`), sql)
				client.equalsTables()
				s.sync()
				require.Equal(t, want, s.text(rows), sql)
				require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.field_freshness WHERE stale`), sql)
				require.Equal(t, "3", s.text(`SELECT sum(refs) FROM freshet.live_counts`), sql)
				client.equalsTables()
			}
			require.Empty(t, s.writes())
		})
	}
}

func TestTruncateOfAWritableEntityDeletesNothingAtTheSource(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "ttl: 1h")
	s.exec(`TRUNCATE app.notes`)
	s.sync()
	require.Empty(t, s.writes())
	require.Equal(t, "3", s.text(`SELECT count(*) FROM app.notes`))
}

func TestALocalSourceKeepsTombstonesAndQueuesNothing(t *testing.T) {
	t.Parallel()
	s := openSite(t, newServer(t), "    type: local\n    entities:\n      notes: {fields: {id: text, title: text}}\n      counts: {fields: {id: integer}}\n")
	client := s.follow()
	s.exec(`INSERT INTO app.notes VALUES ('a', 'one'), (NULL, 'two'); INSERT INTO app.counts SELECT NULL FROM generate_series(1, 50)`)
	require.EqualValues(t, 1, s.exec(`DELETE FROM app.notes WHERE id = 'a'`))
	require.Equal(t, "true", s.text(`SELECT _deleted_at IS NOT NULL FROM app.notes WHERE id = 'a'`))
	require.NoError(t, uuid.Validate(s.text(`SELECT id FROM app.notes WHERE title = 'two'`)))
	require.Equal(t, "50", s.text(`SELECT count(*) FROM app.counts WHERE id BETWEEN 1 AND 2 ^ 53`))
	client.equalsTables()
	s.exec(`INSERT INTO app.notes VALUES ('a', 'again')`)
	client.equalsTables()
	require.Empty(t, s.operations())
}

func TestConcurrentEditorsPushesAndPullsConverge(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		client := s.follow()
		testengine.Work(t, s.e)
		var editors sync.WaitGroup
		errs := make([]error, 3)
		for editor := range errs {
			editors.Go(func() {
				random := rand.New(rand.NewPCG(uint64(editor), 6))
				for i := 0; i < 20 && errs[editor] == nil; i++ {
					errs[editor] = pgx.BeginFunc(t.Context(), s.e.Pool, func(tx pgx.Tx) error {
						_, err := tx.Exec(t.Context(), fmt.Sprintf([]string{
							`UPDATE app.notes SET tags = tags || '"%s"' WHERE id = %d`,
							`UPDATE app.notes SET meta = meta || '{"%s":1}' WHERE id = %d`,
							`INSERT INTO app.notes (title, body) VALUES ('%s', '%d')`,
						}[random.IntN(3)], fmt.Sprint("edit ", editor, i), 1+random.IntN(3)))
						return err
					})
					if i%7 == 0 {
						_, _, _ = s.e.Start(t.Context(), "app", engine.Request{Kind: "heal"})
					}
				}
			})
		}
		editors.Wait()
		require.Equal(t, make([]error, 3), errs)
		s.drained()
		s.sync()
		var theirs string
		s.locked(func() { theirs = fmt.Sprint(s.kinds["notes"]) })
		require.Equal(t, 60, strings.Count(theirs, "edit "))
		require.Equal(t, 60, strings.Count(s.text(`SELECT jsonb_agg(n) FROM app.notes n WHERE _deleted_at IS NULL`), "edit "))
		client.equalsTables()
	})
}
