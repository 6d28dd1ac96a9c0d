package engine_test

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestAReadDoesNotFailWithALoadThatBeganBeforeIt(t *testing.T) {
	t.Parallel()
	s := newShop(1)
	e := open(t, s.source())
	syncShop(t, e)
	failing, release := make(chan struct{}), make(chan struct{})
	s.fail = func(string, int) error { return errors.New("status 500") }
	once := sync.OnceFunc(func() { close(failing); <-release })
	s.arrived = func(string, int) { once() }
	testengine.Work(t, e)
	invalidate(t, e, "users", []string{"1"})
	<-failing
	s.change(func() { s.fail = nil })

	const markedAt = `SELECT max(at) FROM freshet.marks`
	before, read := testengine.Value[time.Time](t, e, markedAt), make(chan error)
	go func() {
		_, err := e.Read(t.Context(), "shop", "users", "1", 0)
		read <- err
	}()
	testenv.Eventually(t, "the reader has asked", func() bool { return testengine.Value[time.Time](t, e, markedAt).After(before) })
	close(release)
	require.NoError(t, <-read)
}

func TestAReadNamesTheFailureOfAFieldThatOnlyGetSupplies(t *testing.T) {
	t.Parallel()
	s := newShop(1)
	source := s.source()
	source.Entities[0].Get.Load = s.perRef("get", func(int) json.RawMessage { return []byte(`{"id":1,"name":"a","detail":1}`) })
	e := open(t, source)
	syncShop(t, e)
	testengine.Work(t, e)
	_, err := e.Read(t.Context(), "shop", "users", "1", 0)
	require.NoError(t, err)

	exec(t, e, `UPDATE freshet.refs SET synced[1] = NULL`)
	s.change(func() { s.fail = func(string, int) error { return errors.New("status 500") } })
	_, err = e.Read(t.Context(), "shop", "users", "1", time.Hour)
	require.ErrorContains(t, err, "status 500")
}

// interrupted runs a function before the second query that it is given.
type interrupted struct {
	db.Querier
	queries int
	between func()
}

func (q *interrupted) count() {
	if q.queries++; q.queries == 2 {
		q.between()
	}
}

func (q *interrupted) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	q.count()
	return q.Querier.Query(ctx, sql, args...)
}

func (q *interrupted) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	q.count()
	return q.Querier.QueryRow(ctx, sql, args...)
}

func TestARecordThatArrivesWhileAReaderLooksStillNeedsItsOtherLoaders(t *testing.T) {
	t.Parallel()
	s := newShop(1)
	e := open(t, s.source(s.profile()))
	syncShop(t, e)
	table, err := e.Table(t.Context(), "shop", "users")
	require.NoError(t, err)
	asked := testengine.Value[time.Time](t, e, `SELECT clock_timestamp()`)
	q := &interrupted{Querier: e.Pool, between: func() {
		batch := store.NewBatch(table, catalog.GetLoader)
		batch.Add("2", s.record(2), "", asked)
		_, err := e.Store.Write(t.Context(), batch)
		require.NoError(t, err)
	}}
	slots, err := syncmeta.OlderThan(t.Context(), q, table, "2", asked.Add(-time.Hour), asked)
	require.NoError(t, err)
	profile, _ := table.Slot("profile")
	require.Equal(t, []int16{profile.Number}, slots)
}
