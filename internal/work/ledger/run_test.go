package ledger_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestRunsThatEndedLongAgoArePrunedButNotASourcesLatest(t *testing.T) {
	t.Parallel()
	cfg := testengine.Config(t)
	cfg.RunRetention = 7 * 24 * time.Hour
	e := testengine.Open(t, cfg)
	_, err := e.Pool.Exec(t.Context(), `
		INSERT INTO freshet.runs (id, source, lane, status, request, progress, created_at, ended_at)
		SELECT gen_random_uuid(), source, days, 'complete', '{}', '{}', now() - days * interval '1 day', now() - days * interval '1 day'
		FROM (VALUES ('busy', '{1,2,3,4,5,6,8,9}'::int[]), ('quiet', '{11,12,13,14,15,16}')) s (source, ages), unnest(ages) days;
		INSERT INTO freshet.steps SELECT id, 0, '{}' FROM freshet.runs;
		UPDATE freshet.runs SET ended_at = now() WHERE lane = '9'`)
	require.NoError(t, err)

	testengine.Work(t, e)
	testenv.Eventually(t, "a worker to prune", func() bool { return testengine.Value[int](t, e, `SELECT count(*) FROM freshet.steps`) < 14 })
	require.Equal(t, []int{1, 2, 3, 4, 5, 6, 9, 11, 12, 13, 14, 15},
		testengine.Value[[]int](t, e, `SELECT array_agg(lane::int ORDER BY lane::int) FROM freshet.runs`))
}
