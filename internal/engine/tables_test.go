package engine_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// things is an entity whose list is one page, always stale, with whatever the test has put on it.
type things struct{ page loaders.Page }

func (l *things) source(change ...func(*loaders.Entity)) loaders.Source {
	e := loaders.Entity{Name: "things", List: &loaders.List{
		Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) { return l.page, nil },
	}}
	for _, fn := range change {
		fn(&e)
	}
	return loaders.Source{Name: "shop", Entities: []loaders.Entity{e}}
}

func (l *things) sync(t *testing.T, e *engine.Engine, texts ...string) *engine.Run {
	t.Helper()
	l.page = records(texts...)
	return testengine.Sync(t, e, "shop", engine.Request{})
}

func declared(fields ...loaders.Field) func(*loaders.Entity) {
	return func(e *loaders.Entity) { e.Fields = fields }
}

func exec(t *testing.T, e *engine.Engine, sql string) {
	t.Helper()
	_, err := e.Pool.Exec(t.Context(), sql)
	require.NoError(t, err)
}

func requireThings(t *testing.T, e *engine.Engine, want string) {
	t.Helper()
	require.JSONEq(t, want, testengine.Value[string](t, e, `
		SELECT coalesce(jsonb_strip_nulls(jsonb_agg(t ORDER BY t)), '[]')::text FROM shop.things t WHERE _deleted_at IS NULL`))
}

func columnTypes(t *testing.T, e *engine.Engine) map[string]string {
	t.Helper()
	return testengine.Value[map[string]string](t, e, `
		SELECT json_object_agg(attname, atttypid::regtype) FROM pg_attribute
		WHERE attrelid = 'shop.things'::regclass AND attnum > 0 AND attname NOT LIKE '\_%'`)
}

func TestAnIntegerKeyBecomesTextWhenAnIDIsNotOne(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":1}`, `{"id":"2"}`)
	require.Equal(t, "text", columnTypes(t, e)["id"])

	e = open(t, l.source())
	l.sync(t, e, `{"id":1}`)
	require.EqualValues(t, 1, l.sync(t, e, `{"id":"1"}`).Unchanged)
	require.Equal(t, "bigint", columnTypes(t, e)["id"])
	l.sync(t, e, `{"id":1}`, `{"id":"01"}`, `{"id":"a\tb\\"}`)
	requireThings(t, e, `[{"id":"01"},{"id":"1"},{"id":"a\tb\\"}]`)
}

func TestACompositeKeyAddressesRowsEverywhere(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source(func(e *loaders.Entity) { e.Key, e.List.TTL = []string{"org.name", "n"}, time.Hour }))
	l.sync(t, e, `{"org":{"name":"a\"b"},"n":1,"v":1}`, `{"org":{"name":"c"},"n":1,"v":2}`)
	_, err := e.Invalidate(t.Context(), engine.Invalidation{Source: "shop", Entity: "things", Where: map[string]string{"v": "1"}, Fields: []string{"v"}})
	require.NoError(t, err)
	invalidate(t, e, "things", []string{"c,1"}, "n")
	require.Equal(t, []string{`["a\"b","1"].v`, `["c","1"].n`}, staleFields(t, e))

	run := l.sync(t, e, `{"org":{"name":"a\"b"},"n":1,"v":3}`)
	require.Equal(t, [2]int64{1, 1}, [2]int64{run.Updated, run.Deleted})
	requireThings(t, e, `[{"org_name":"a\"b","n":1,"org":{"name":"a\"b"},"v":3}]`)
}

func TestDeclaredFieldsReadNestedAndCamelCaseKeys(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source(declared(
		loaders.Field{Name: "city", Type: loaders.Text, From: "address.city"},
		loaders.Field{Name: "updated_at", Type: loaders.Timestamp},
	)))
	l.sync(t, e, `{"id":1,"address":{"city":"Quito"},"updatedAt":1700000000}`)
	requireThings(t, e, `[{"id":1,"city":"Quito","address":{"city":"Quito"},"updated_at":"2023-11-14T22:13:20+00:00"}]`)
	l.sync(t, e, `{"id":1,"address":null}`)
	requireThings(t, e, `[{"id":1,"updated_at":"2023-11-14T22:13:20+00:00"}]`)
}

func TestAViewIsNeverBrokenAndNoValueIsLostToIt(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":1,"free":1,"viewed":1,"later":null}`)
	exec(t, e, `CREATE VIEW mine AS SELECT viewed, later FROM shop.things`)
	run := l.sync(t, e, `{"id":1,"free":1.5,"viewed":1.5,"later":7}`)
	require.Equal(t, map[string]string{"id": "bigint", "free": "numeric", "viewed": "bigint", "later": "text"}, columnTypes(t, e))
	requireThings(t, e, `[{"id":1,"free":1.5,"later":"7","_rescued":{"viewed":1.5}}]`)
	require.Contains(t, strings.Join(run.Warnings, "\n"), "viewed stays integer")
	require.Equal(t, "7", testengine.Value[string](t, e, `SELECT later FROM mine`))

	l.sync(t, e, `{"id":1,"viewed":2}`)
	requireThings(t, e, `[{"id":1,"free":1.5,"later":"7","viewed":2}]`)
}

func TestADeclaredTypeCanChangeWithoutLosingValues(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":1,"n":"12"}`, `{"id":2,"n":"many"}`)
	e = reopen(t, e, l.source(declared(loaders.Field{Name: "n", Type: loaders.Integer})))
	require.NoError(t, e.Apply(t.Context()))
	requireThings(t, e, `[{"id":1,"_rescued":{"n":"12"}},{"id":2,"_rescued":{"n":"many"}}]`)
	syncShop(t, e)
	requireThings(t, e, `[{"id":1,"n":12},{"id":2,"_rescued":{"n":"many"}}]`)

	e = reopen(t, e, l.source(func(e *loaders.Entity) { e.Key = []string{"n"} }))
	var mistake *loaders.DefinitionError
	require.ErrorAs(t, e.Apply(t.Context()), &mistake)
	require.ErrorContains(t, mistake, `its id was "id" and is now "n"`)
}

func TestARecordThatTheDatabaseRefusesStaysStaleAndStopsNoOther(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source(func(e *loaders.Entity) { e.List.Stable = true }))
	l.sync(t, e, `{"id":1,"n":1}`, `{"id":2,"n":2}`, `{"id":9,"n":9}`)
	exec(t, e, `ALTER TABLE shop.things ADD CONSTRAINT positive CHECK (n > 0)`)
	run := l.sync(t, e, `{"id":1,"n":10}`, `{"id":2,"n":-2}`, `{"id":3,"n":3}`, `{"id":4,"n":}`)
	require.EqualValues(t, 2, run.Failed)
	require.Contains(t, run.Errors[0], `violates check constraint "positive"`)
	requireThings(t, e, `[{"id":1,"n":10},{"id":2,"n":2},{"id":3,"n":3}]`)
	require.Equal(t, []string{"2.id", "2.n"}, testengine.Value[[]string](t, e,
		`SELECT array_agg(id || '.' || field ORDER BY field) FROM freshet.field_freshness WHERE invalidated`))
}

func TestAUniqueIndexGivesWayToDuplicates(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source(declared(loaders.Field{Name: "code", Type: loaders.Text}), func(e *loaders.Entity) {
		e.Indexes = []loaders.Index{{Field: "code", Unique: true}}
	}))
	run := l.sync(t, e, `{"id":1,"code":"a"}`, `{"id":2,"code":"a"}`)
	require.EqualValues(t, 2, run.Inserted)
	require.Equal(t, []string{"shop.things: code has duplicate values, so its index is not unique"}, run.Warnings)
}

func TestWhatAUserDropsIsLoadedAgainAndWhatTheyMadeIsNotTakenOver(t *testing.T) {
	t.Parallel()
	l := &things{}
	fresh := func(e *loaders.Entity) { e.List.TTL = time.Hour }
	e := open(t, l.source(fresh))
	exec(t, e, `CREATE SCHEMA shop; CREATE TABLE shop.things (mine text)`)
	require.ErrorContains(t, e.Apply(t.Context()), `"shop"."things" exists and Freshet did not make it`)
	for _, sql := range []string{
		`DROP TABLE shop.things`, `ALTER TABLE shop.things DROP n CASCADE`, `DROP SCHEMA shop CASCADE`,
		`DELETE FROM shop.things`, `TRUNCATE shop.things`,
	} {
		exec(t, e, sql)
		require.Equal(t, "complete", l.sync(t, e, `{"id":1,"n":5}`).Status, sql)
		requireThings(t, e, `[{"id":1,"n":5}]`)
	}
}

func TestClearRebuildsTheTableWithoutEmptyingIt(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":1,"n":1,"old":true}`, `{"id":2,"n":2}`)
	exec(t, e, `BEGIN; SET LOCAL freshet.writer = 'on'; UPDATE shop.things SET n = 0; INSERT INTO shop.things (id) VALUES (7); COMMIT`)
	l.page = records(`{"id":1,"n":1}`)
	testengine.Complete(t, e, "shop", engine.Request{Clear: true})
	requireThings(t, e, `[{"id":1,"n":1}]`)
	require.Equal(t, 1, testengine.Value[int](t, e, `SELECT count(*) FROM shop.things`))
}

func TestClearForgetsATargetThatCannotBeLoaded(t *testing.T) {
	t.Parallel()
	order := `{"id":1,"seller":7}`
	e := open(t, loaders.Source{Name: "shop", Entities: []loaders.Entity{{
		Name: "orders", Fields: []loaders.Field{{Name: "seller", Ref: "staff"}},
		List: &loaders.List{Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) { return records(order), nil }},
	}, {
		Name: "staff",
		List: &loaders.List{Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) { return records(`{"id":1}`), nil }},
		Get: &loaders.Loader{Load: func(context.Context, []loaders.Target) ([]loaders.Answer, error) {
			return nil, loaders.Permanent(errors.New("status 403"))
		}},
	}}})
	require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status)
	order = `{"id":1,"seller":1}`
	require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status)
	testengine.Sync(t, e, "shop", engine.Request{Clear: true})
	syncShop(t, e)
}

func TestNewRecordsOfOnePageKeepTheirOwnStatesAndSpellings(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":0,"s":"","n":0.5}`)
	l.sync(t, e, `{"id":0,"s":"","n":0.5}`, `{"id":1,"s":"a","n":1.50}`, `{"id":2,"d\u0065leted":true}`, `{"s":"\u0041\t","n":-0.0,"id":3}`, "{\"id\":4,\"s\":\"\xff\"}")
	require.Equal(t, []int{1, 1, 2, 1, 1}, testengine.Value[[]int](t, e, `SELECT array_agg(state ORDER BY id) FROM freshet.refs`))
	const rows = `SELECT string_agg(concat_ws(' ', id, s, n), ',' ORDER BY id) FROM `
	const want = "0  0.5,1 a 1.50,2,3 A\t 0.0,4 \uFFFD"
	require.Equal(t, want, testengine.Value[string](t, e, rows+`shop.things`))
	require.Equal(t, want, testengine.Value[string](t, e, rows+`(SELECT f.* FROM freshet.changes, jsonb_to_record(fields) f (id int, s text, n numeric)) logged`))
}

func TestAVeryWideRecordKeepsEveryValue(t *testing.T) {
	t.Parallel()
	const keys = 1700
	record := `{"id":1`
	for i := range keys {
		record += fmt.Sprintf(`,"k%d":%d`, i, i)
	}
	l := &things{}
	e := open(t, l.source())
	require.Equal(t, "complete", l.sync(t, e, record+"}").Status)
	require.JSONEq(t, record+"}", testengine.Value[string](t, e,
		`SELECT (jsonb_strip_nulls(to_jsonb(t)) - '_rescued' || _rescued)::text FROM shop.things t`))
}

func TestAnOlderAnswerNeverOverwritesANewerOne(t *testing.T) {
	t.Parallel()
	s := newShop(3)
	e := open(t, s.source())
	syncShop(t, e)
	testengine.Work(t, e)
	reached, release := s.hold(t, "list", 0)
	scan, _ := start(t, e, engine.Request{Mode: loaders.ModeFull})
	<-reached

	s.change(func() {
		s.users[1] = user{Name: "newer"}
		delete(s.users, 2)
		s.users[4] = user{Name: "created"}
	})
	for _, id := range []string{"1", "2", "4"} {
		_, err := e.Read(t.Context(), "shop", "users", id, 0)
		require.NoError(t, err)
	}
	release()
	require.Equal(t, "complete", wait(t, e, scan).Status)
	require.Equal(t, map[int]user{1: {Name: "newer"}, 3: {Name: "user 3"}, 4: {Name: "created"}}, mirrored(t, e))
}

func TestAScanDoesNotRenewAFieldThatOnlyGetSupplies(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source(func(e *loaders.Entity) {
		e.Get = &loaders.Loader{Load: func(context.Context, []loaders.Target) ([]loaders.Answer, error) {
			return []loaders.Answer{{Record: []byte(`{"id":1,"n":1,"extra":"x"}`)}}, nil
		}}
	}))
	testengine.Complete(t, e, "shop", engine.Request{Entity: "things", ID: "1"})
	l.sync(t, e, `{"id":1,"n":2}`)
	requireThings(t, e, `[{"id":1,"n":2,"extra":"x"}]`)
	require.Equal(t, []string{"extra", "id", "n"}, testengine.Value[[]string](t, e,
		`SELECT array_agg(field ORDER BY synced_at, field) FROM freshet.field_freshness`))
	require.Equal(t, 2, testengine.Value[int](t, e, `SELECT count(DISTINCT synced_at) FROM freshet.field_freshness`))
}

func TestAWholeNumberIsTheSameIDHoweverItIsWritten(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":3}`, `{"id":30}`)
	l.sync(t, e, `{"id":3.0}`, `{"id":30.00}`)
	requireThings(t, e, `[{"id":3},{"id":30}]`)
}

func TestTheListTakesOverTheColumnOfALoaderThatIsGone(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source(func(e *loaders.Entity) {
		e.Loaders = []loaders.Loader{{
			Name: "names", Fields: []loaders.Field{{Name: "name"}},
			Load: func(context.Context, []loaders.Target) ([]loaders.Answer, error) {
				return []loaders.Answer{{Record: []byte(`{"name":"the loader's"}`)}}, nil
			},
		}}
	}))
	l.sync(t, e, `{"id":1,"name":"the list's"}`)
	requireThings(t, e, `[{"id":1,"name":"the loader's"}]`)
	e = reopen(t, e, l.source())
	l.sync(t, e, `{"id":1,"name":"the list's"}`)
	requireThings(t, e, `[{"id":1,"name":"the list's"}]`)
}

func TestALoadThatHoldsARefNeverWaitsForItsRow(t *testing.T) {
	t.Parallel()
	l := &things{}
	e := open(t, l.source())
	l.sync(t, e, `{"id":1,"n":1}`)
	exec(t, e, `
		CREATE SEQUENCE attempts;
		CREATE FUNCTION count_attempt() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('public.attempts'); RETURN NULL; END $$;
		CREATE TRIGGER count_attempt AFTER UPDATE ON freshet.refs_1 EXECUTE FUNCTION count_attempt()`)
	editor, err := e.Pool.Begin(t.Context())
	require.NoError(t, err)
	defer editor.Rollback(t.Context())
	var pid int
	require.NoError(t, editor.QueryRow(t.Context(), `SELECT pg_backend_pid() FROM shop.things FOR UPDATE`).Scan(&pid))

	l.page = records(`{"id":1,"n":2}`)
	testengine.Work(t, e)
	run, _, err := e.Start(t.Context(), "shop", engine.Request{})
	require.NoError(t, err)
	testenv.Eventually(t, "the load has started over", func() bool {
		require.Zero(t, testengine.Value[int](t, e, `SELECT count(*) FROM pg_stat_activity WHERE $1 = ANY (pg_blocking_pids(pid))`, pid),
			"the editor's trigger would deadlock with it")
		return testengine.Value[int](t, e, `SELECT last_value FROM attempts`) > 3
	})
	require.NoError(t, editor.Commit(t.Context()))
	_, err = e.Wait(t.Context(), run)
	require.NoError(t, err)
	requireThings(t, e, `[{"id":1,"n":2}]`)
}
