package ddl

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

// begin opens a transaction that has run a statement.
func (s *site) begin(sql string) pgx.Tx {
	tx, err := s.e.Pool.Begin(s.t.Context())
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	_, err = tx.Exec(s.t.Context(), sql)
	require.NoError(s.t, err)
	return tx
}

func TestALongReaderHoldsUpNeitherTheSyncNorOtherReadersAndNoValueIsLost(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sync()
	long := s.begin(`SELECT FROM shop.users`)
	s.with(func() { s.set(1, record{"name": "new", "nickName": "n", "age": 1.5}) })

	ctx, stop := context.WithCancel(t.Context())
	var reader sync.WaitGroup
	var readErr error
	reader.Go(func() {
		for ; ctx.Err() == nil && readErr == nil; time.Sleep(20 * time.Millisecond) {
			_, readErr = s.e.Pool.Exec(t.Context(), `SET LOCAL lock_timeout = '1s'; SELECT FROM shop.users`)
		}
	})
	run := testengine.Complete(t, s.e, "shop", engine.Request{Mode: loaders.ModeFull})
	stop()
	reader.Wait()
	require.NoError(t, readErr)
	require.Len(t, run.Warnings, 1)
	require.Contains(t, run.Warnings[0], "a long transaction")
	require.JSONEq(t, `["new",{"nick_name":"n","age":1.5}]`, s.text(`SELECT jsonb_build_array(name, _rescued) FROM shop.users WHERE id = 1`))
	require.Zero(t, s.sync().Requests)

	require.NoError(t, long.Commit(t.Context()))
	require.Empty(t, s.sync().Warnings)
	require.JSONEq(t, `["n",null]`, s.text(`SELECT jsonb_build_array(nick_name, _rescued) FROM shop.users WHERE id = 1`))
	s.converged()
}

func TestAnOpenTransactionExpiresACursorOnlyIfItsChangeIsPruned(t *testing.T) {
	t.Parallel()
	s := newSite(t, readOnly)
	s.sync()
	prune := func() {
		s.exec(`UPDATE freshet.change_log SET logged_at = logged_at - interval '2 hours'`)
		_, err := changelog.Prune(t.Context(), s.e.Pool, time.Hour)
		require.NoError(t, err)
	}
	unrelated, editor := s.begin(`SELECT pg_current_xact_id()`), s.begin(`UPDATE shop.users SET age = 1 WHERE id = 1`)
	s.exec(`UPDATE shop.users SET age = 2 WHERE id = 2`)
	s.follow()
	given := s.cursor
	prune()
	require.False(t, s.follow())
	require.NoError(t, unrelated.Commit(t.Context()))
	prune()
	s.cursor = given
	require.False(t, s.follow())

	require.NoError(t, editor.Commit(t.Context()))
	prune()
	require.True(t, s.follow())

	// Once it is no longer known which were pruned, any may have been.
	s.exec(`UPDATE freshet.change_log_pruned SET settled_at = now() - interval '2 hours'`)
	prune()
	require.Equal(t, "0", s.text(`SELECT count(*) FROM freshet.change_log_pruned`))
	s.cursor = given
	require.True(t, s.follow())
}

func TestValidatorsOfPagesDoNotPileUp(t *testing.T) {
	t.Parallel()
	var pass int
	s := newSite(t, incremental, func(source *loaders.Source) {
		list := source.Entities[0].List
		page := list.Page
		list.TTL, list.Page = time.Nanosecond, func(ctx context.Context, req loaders.PageRequest) (loaders.Page, error) {
			_, req.Cursor, _ = strings.Cut(req.Cursor, " ")
			p, err := page(ctx, req)
			if p.Validator = fmt.Sprint(pass); p.Next != "" {
				p.Next = fmt.Sprint(pass, " ", p.Next) // as a link that carries the bound
			}
			return p, err
		}
	})
	for pass = range 6 {
		s.with(func() {
			for id := range 2 * pageSize {
				s.set(id+1, record{"age": pass})
			}
		})
		s.sync()
	}
	const pages = `SELECT count(*) <= 6 FROM freshet.pages` // three of the scan, and those of the last pass
	require.Equal(t, "true", s.text(pages))

	s.exec(`INSERT INTO freshet.pages SELECT 1, '\x01'::bytea || n::text::bytea, '', '{}', 0, now() - interval '8 days' FROM generate_series(1, 9) n`)
	require.NoError(t, syncmeta.Prune(t.Context(), s.e.Pool))
	require.Equal(t, "true", s.text(pages))
}
