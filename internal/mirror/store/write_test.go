package store_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/internal/testing/testmirror"
	"github.com/freshet-sync/freshet/loaders"
)

// users is a table with a list and get, in a database of its own.
type users struct {
	testmirror.Mirror
	t    *testing.T
	pool *pgxpool.Pool
}

func newUsers(t *testing.T) users {
	pool, err := db.Open(t.Context(), testenv.Database(t), "test")
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	require.NoError(t, db.Migrate(t.Context(), pool))
	source := &loaders.Source{Name: "shop", Entities: []loaders.Entity{{Name: "users", List: &loaders.List{}, Get: &loaders.Loader{}}}}
	return users{testmirror.New(pool, source), t, pool}
}

func (u users) page(began time.Time, records ...string) *store.Batch {
	table, err := u.Schema.Table(u.t.Context(), "shop", "users")
	require.NoError(u.t, err)
	b := store.NewBatch(table, catalog.ListLoader)
	for _, record := range records {
		b.AddRecords([]json.RawMessage{[]byte(record)}, began)
	}
	return b
}

func (u users) write(b *store.Batch) *store.Result {
	result, err := u.Store.Write(u.t.Context(), b)
	require.NoError(u.t, err)
	return result
}

func (u users) column(sql string) []string {
	values, err := db.Collect[string](u.t.Context(), u.pool, sql)
	require.NoError(u.t, err)
	return values
}

func TestAnOlderAnswerNeverOverwritesANewerOne(t *testing.T) {
	t.Parallel()
	u, now := newUsers(t), time.Now()
	u.write(u.page(now, `{"id":1,"name":"new"}`))
	result := u.write(u.page(now.Add(-time.Second), `{"id":1,"name":"old"}`, `{"id":2,"name":"other"}`))
	require.Equal(t, tally.Counts{Inserted: 1, Unchanged: 1}, result.Counts)
	require.Equal(t, []string{"new", "other"}, u.column(`SELECT name FROM shop.users ORDER BY id`))
}

func TestABatchCommitsWithItsCallersStatementsOrNotAtAll(t *testing.T) {
	t.Parallel()
	u := newUsers(t)
	_, err := u.Store.WriteWith(t.Context(), u.page(time.Now(), `{"id":1,"name":"ann"}`), func(w *store.Writing) error {
		_, err := w.Apply(t.Context())
		w.Closing.Queue(`SELECT FROM no_such_table`)
		return err
	})
	require.ErrorContains(t, err, "no_such_table")
	require.Empty(t, u.column(`SELECT name FROM shop.users UNION ALL SELECT id FROM freshet.field_freshness`))
}

func TestALaterPageOfAPassShowsWhatItRepeats(t *testing.T) {
	t.Parallel()
	u, began := newUsers(t), time.Now()
	u.write(u.page(began, `{"id":1,"name":"ann"}`, `{"id":2,"name":"bob"}`))
	later := u.page(began.Add(time.Second), `{"id":1,"name":"ann"}`, `{"id":2,"name":"cy"}`, `{"id":3,"name":"di"}`)
	later.PassBegan = began
	result := u.write(later)
	require.EqualValues(t, 2, result.Repeats)
	require.Equal(t, []store.Clash{{ID: "2", Key: []string{"id", "name"}}}, result.Clashes)
}
