package changelog

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// fixture is the log of the entity shop.users in a new database.
type fixture struct {
	testing.TB
	pool *pgxpool.Pool
}

func newFixture(t testing.TB) fixture {
	pool, err := db.Open(t.Context(), testenv.Database(t), "test")
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	require.NoError(t, db.Migrate(t.Context(), pool))
	return fixture{t, pool}
}

func (f fixture) exec(sql string, args ...any) {
	_, err := f.pool.Exec(f.Context(), sql, args...)
	require.NoError(f, err)
}

// begin logs a change to each record and leaves the transaction open.
func (f fixture) begin(ids ...string) pgx.Tx {
	tx, err := f.pool.Begin(f.Context())
	require.NoError(f, err)
	f.Cleanup(func() { _ = tx.Rollback(f.Context()) })
	f.log(tx, ids...)
	return tx
}

func (f fixture) log(tx pgx.Tx, ids ...string) {
	var changes []Change
	for _, id := range ids {
		changes = append(changes, Change{ID: id, Values: []byte(`{"n":1}`)})
	}
	require.NoError(f, Append(f.Context(), tx, "shop", "users", changes))
}

func (f fixture) commit(ids ...string) { require.NoError(f, f.begin(ids...).Commit(f.Context())) }

func (f fixture) append(changes ...Change) error {
	return db.Tx(f.Context(), f.pool, func(tx pgx.Tx) error { return Append(f.Context(), tx, "shop", "users", changes) })
}

func (f fixture) now() Cursor {
	c, err := Now(f.Context(), f.pool, "shop")
	require.NoError(f, err)
	return c
}

// drain reads all that follows c, passing each cursor through its text.
func (f fixture) drain(c *Cursor, limit int) []Logged {
	var changes []Logged
	for {
		page, err := Read(f.Context(), f.pool, "shop", *c, limit)
		require.NoError(f, err)
		require.LessOrEqual(f, len(page.Changes), limit)
		changes = append(changes, page.Changes...)
		*c, err = ParseCursor(page.Next.String())
		require.NoError(f, err)
		if !page.More {
			return changes
		}
	}
}

func ids(changes []Logged) string {
	var ids []string
	for _, c := range changes {
		ids = append(ids, c.ID)
	}
	return strings.Join(ids, " ")
}

func requireRising(t *testing.T, changes []Logged) {
	for i := 1; i < len(changes); i++ {
		require.Negative(t, bytes.Compare(changes[i-1].UUID[:], changes[i].UUID[:]), "change %d", i)
	}
}

func TestChangesComeBackAsLoggedFromGoAndFromSQL(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	const odd = "[\"a\\\",\n\"é😀']"
	require.NoError(t, f.append(
		Change{ID: odd, Insert: true, Values: []byte(`{"n":12345678901234567890.10}`)},
		Change{ID: "2", Values: []byte(`{"plan":{}}`), Before: []byte(`{"plan":{"a":1}}`)}))
	f.exec(`SELECT freshet.log_change('shop', 'teams', '3', false, '{"name": null}')`)
	f.exec(`SELECT freshet.log_change('other', 'teams', '4', false, '{}')`)

	got := f.drain(new(Cursor), 10)
	require.Equal(t, odd+" 2 3", ids(got))
	require.True(t, got[0].Insert)
	require.Equal(t, `{"n":12345678901234567890.10}`, string(got[0].Values))
	require.Nil(t, got[0].Before)
	require.JSONEq(t, `{"plan":{"a":1}}`, string(got[1].Before))
	require.Equal(t, "teams", got[2].Entity)
	requireRising(t, got)

	author, err := Author(t.Context(), f.pool)
	require.NoError(t, err)
	for _, c := range got {
		require.Equal(t, uuid.Version(7), c.UUID.Version())
		require.Equal(t, uuid.RFC4122, c.UUID.Variant())
		require.WithinDuration(t, c.LoggedAt, time.Unix(c.UUID.Time().UnixTime()), testenv.Patience)
		require.Equal(t, author, c.Author)
		var record string
		require.NoError(t, f.pool.QueryRow(t.Context(), `
			SELECT c.entity_id FROM freshet.zv_change c
			JOIN freshet.zv_change_field f ON f.change_id = c.id
			JOIN freshet.zv_metadata m ON m.key = 'database_uuid' AND m.value = c.author_id::text
			WHERE c.id = $1`, c.UUID).Scan(&record))
		require.Equal(t, c.ID, record, "the views give the same ids")
	}
}

func TestInsertsComeBackAsObjectsWithoutTheValuesThatTheyLack(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	columns := []string{"id", `a "b", {c}`, "NULL"}
	long := `"` + strings.Repeat("x", entryBytes) + `"`
	rows := [][][]byte{
		{[]byte(`1`), []byte(`[1,{"k":"]"}]`), []byte(`null`)},
		{[]byte(`2`), nil, []byte(long)},
		{[]byte(`3`), []byte(`12345678901234567890.10`), []byte(`{}`)},
	}
	want := []string{
		`{"id":1,"a \"b\", {c}":[1,{"k":"]"}],"NULL":null}`,
		`{"id":2,"NULL":` + long + `}`,
		`{"id":3,"a \"b\", {c}":12345678901234567890.10,"NULL":{}}`,
	}
	require.NoError(t, db.Tx(t.Context(), f.pool, func(tx pgx.Tx) error {
		return AppendInserts(t.Context(), tx, "shop", "users", columns, len(rows), func(i int) (string, [][]byte) { return strconv.Itoa(i + 1), rows[i] })
	}))

	got := f.drain(new(Cursor), 1)
	require.Equal(t, "1 2 3", ids(got))
	for i, c := range got {
		require.True(t, c.Insert)
		require.Nil(t, c.Before)
		require.True(t, want[i] == string(c.Values), "%.80s", c.Values)
		var same bool
		require.NoError(t, f.pool.QueryRow(t.Context(), `SELECT inserted AND fields = $2::text::jsonb FROM freshet.changes WHERE id = $1`, c.UUID, want[i]).Scan(&same))
		require.True(t, same, "the view, for %s", c.ID)
	}
	var sizes []int
	require.NoError(t, f.pool.QueryRow(t.Context(), `SELECT array_agg(size ORDER BY tick) FROM freshet.change_log`).Scan(&sizes))
	require.Equal(t, []int{2, 1}, sizes)
}

func TestAnOpenTransactionIsNeitherSkippedNorWaitedFor(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	c := f.now()
	late, abandoned := f.begin("late"), f.begin("never")
	f.commit("a", "b")
	require.Equal(t, "a b", ids(f.drain(&c, 1)))
	require.NoError(t, abandoned.Rollback(t.Context()))
	f.commit("c", "d")

	// It commits while a reader is between two pages.
	page, err := Read(t.Context(), f.pool, "shop", c, 1)
	require.NoError(t, err)
	require.NoError(t, late.Commit(t.Context()))
	require.Equal(t, "c", ids(page.Changes))
	require.Equal(t, "d late", ids(f.drain(&page.Next, 1)))
	require.Empty(t, f.drain(&page.Next, 1))
}

func TestChangesAreInTheOrderAppliedNotTheOrderTransactionsBegan(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	older := f.begin("first")
	f.commit("second")
	f.log(older, "third")
	own, err := OfTransaction(t.Context(), older, "shop")
	require.NoError(t, err)
	require.Equal(t, "first third", ids(own))
	inside, err := Now(t.Context(), older, "shop")
	require.NoError(t, err)
	require.NoError(t, older.Commit(t.Context()))

	require.Equal(t, "first second third", ids(f.drain(new(Cursor), 2)))
	require.Equal(t, "first third", ids(f.drain(&inside, 2)), "a transaction's cursor is before its own changes")
}

func TestIDsRiseInTheOrderOfRowLocksUnderConcurrentWriters(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.exec(`CREATE TABLE counter AS SELECT 0 AS n`)
	f.exec(`CREATE OR REPLACE FUNCTION freshet.wall_clock() RETURNS timestamptz
	        LANGUAGE sql AS $$ SELECT now() + random() * interval '5 ms' $$`)
	var wg sync.WaitGroup
	errs := make([]error, 6)
	for w := range errs {
		wg.Go(func() {
			sql := `WITH c AS (UPDATE counter SET n = n + 1 RETURNING n) SELECT freshet.log_change('shop', 'users', n::text, false, '{}') FROM c`
			if w%2 == 0 {
				sql = `SELECT freshet.tick() FROM generate_series(1, 20)`
			}
			for i := 0; i < 30 && errs[w] == nil; i++ {
				_, errs[w] = f.pool.Exec(t.Context(), sql)
			}
		})
	}
	wg.Wait()
	require.Equal(t, make([]error, 6), errs)
	got := f.drain(new(Cursor), 7)
	require.Len(t, got, 90)
	requireRising(t, got)
	for i, c := range got {
		require.Equal(t, strconv.Itoa(i+1), c.ID)
	}
}

func TestTheClockAdvancesPastEveryIDItSees(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	merged := Change{ID: "merged", UUID: uuid.MustParse("0fff0000-0000-7fff-bfff-ffffffffffff"), Author: uuid.New()}
	require.NoError(t, f.append(merged))
	f.commit("own")
	observed := uuid.MustParse("1fff0000-0000-7abc-bfff-ffffffffffff")
	require.NoError(t, Observe(t.Context(), f.pool, observed))
	f.commit("later")

	got := f.drain(new(Cursor), 10)
	require.Equal(t, []any{true, merged.UUID, merged.Author}, []any{got[0].Merged, got[0].UUID, got[0].Author})
	require.False(t, got[1].Merged)
	requireRising(t, []Logged{got[0], got[1], {Change: Change{UUID: observed}}, got[2]})

	for _, id := range []uuid.UUID{uuid.New(), uuid.MustParse("ffffffff-ffff-7fff-bfff-ffffffffffff")} {
		require.ErrorContains(t, Observe(t.Context(), f.pool, id), id.String())
		require.ErrorContains(t, f.append(Change{ID: "x", UUID: id}), id.String())
	}
}

func TestALargeWriteIsReadInBoundedPages(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	large := fmt.Appendf(nil, `{"text":%q}`, strings.Repeat("x", entryBytes/2))
	require.NoError(t, f.append(Change{ID: "1", Values: large}, Change{ID: "2", Values: large}, Change{ID: "3", Values: large}))
	page, err := Read(t.Context(), f.pool, "shop", Cursor{}, 1000)
	require.NoError(t, err)
	require.Equal(t, "1 2", ids(page.Changes))
	require.True(t, page.More)
	require.Equal(t, "3", ids(f.drain(&page.Next, 1000)))
}

// settled returns a cursor that no open transaction in the cluster precedes a
// committed change in, so that pruning those changes cannot expire it.
func (f fixture) settled() Cursor {
	last := f.now().read.next
	var c Cursor
	testenv.Eventually(f, "earlier transactions to end", func() bool {
		c = f.now()
		return c.read.oldest() >= last
	})
	return c
}

func (f fixture) prune(retention time.Duration) int64 {
	n, err := Prune(f.Context(), f.pool, retention)
	require.NoError(f, err)
	return n
}

func TestPruningExpiresOnlyCursorsThatMissedAChange(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	behind := f.now()
	f.exec(`SELECT freshet.log_change(s, 'users', 'old', false, '{}') FROM generate_series(1, $1::int), unnest('{shop,other}'::text[]) s`, pruneBatch+1)
	f.exec(`UPDATE freshet.change_log SET logged_at = logged_at - interval '2 hours'`)
	current := f.settled()
	f.commit("new")

	require.EqualValues(t, 2*(pruneBatch+1), f.prune(time.Hour))
	_, err := Read(t.Context(), f.pool, "shop", behind, 10)
	require.ErrorIs(t, err, ErrExpired)
	require.Equal(t, "new", ids(f.drain(&current, 10)))
	require.Equal(t, "new", ids(f.drain(new(Cursor), 10)))
}

func TestAHoldKeepsWhatFollowsIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.commit("published")
	require.NoError(t, SetBookmark(t.Context(), f.pool, "shop", f.settled()))
	f.commit("a", "b")
	require.EqualValues(t, 1, f.prune(0))

	at, held, err := Bookmark(t.Context(), f.pool, "shop")
	require.NoError(t, err)
	require.True(t, held)
	backlog, oldest, err := Backlog(t.Context(), f.pool, "shop", at)
	require.NoError(t, err)
	got := f.drain(&at, 10)
	require.Equal(t, "a b", ids(got))
	require.EqualValues(t, 2, backlog)
	require.Equal(t, got[0].LoggedAt, oldest)

	require.NoError(t, RemoveBookmark(t.Context(), f.pool, "shop"))
	require.EqualValues(t, 1, f.prune(0))
}

func TestARestoreExpiresCursorsAndReplaysNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.commit("restored")
	before := f.now()

	ahead := before
	ahead.read.next += 1 << 40
	_, err := Read(t.Context(), f.pool, "shop", ahead, 10)
	require.ErrorIs(t, err, ErrExpired, "restored to an earlier time")
	_, err = Read(t.Context(), f.pool, "other", before, 10)
	require.ErrorIs(t, err, ErrExpired, "another source")

	f.exec(`UPDATE freshet.change_log_state SET cluster = 1; UPDATE freshet.change_log SET xid = xid + 1000000000`)
	_, err = Read(t.Context(), f.pool, "shop", before, 10)
	require.ErrorIs(t, err, ErrExpired, "restored into another cluster")
	after := f.now()
	f.commit("new")
	require.Equal(t, "new", ids(f.drain(&after, 10)))
	require.Equal(t, "restored new", ids(f.drain(new(Cursor), 10)))
}

func TestADamagedCursorIsRefused(t *testing.T) {
	t.Parallel()
	c := Cursor{scope: -7, read: snapshot{100, []int64{3, 99}}, window: snapshot{next: 120}, tick: 1 << 52, ordinal: 4, lastTick: 1<<52 + 9}
	text := c.String()
	parsed, err := ParseCursor(text)
	require.NoError(t, err)
	require.Equal(t, c, parsed)
	for _, bad := range []string{"", "0", "now", "é", text[1:], text[:len(text)-2], text + "AA", "B" + text[1:]} {
		_, err := ParseCursor(bad)
		require.ErrorIs(t, err, ErrBadCursor, bad)
	}
}

// BenchmarkAppend logs a first load's transaction: 1,000 records of 12 fields.
func BenchmarkAppend(b *testing.B) {
	f := newFixture(b)
	changes := make([]Change, 1000)
	for i := range changes {
		changes[i] = Change{ID: strconv.Itoa(i), Insert: true, Values: fmt.Appendf(nil,
			`{"id":%d,"name":"User %[1]d","email":"user%[1]d@example.com","token":"%s","age":%d,"score":%d.5,"active":true,"city":"Lyon",`+
				`"team_id":7,"plan":{"seats":12},"created_at":"2024-01-02T03:04:05+00:00","bio":null}`, i, uuid.New(), i%90, i*37)}
	}
	for b.Loop() {
		require.NoError(b, f.append(changes...))
	}
}
