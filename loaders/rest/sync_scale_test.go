package rest_test

import (
	"fmt"
	"net/http"
	"runtime/metrics"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
)

// syncParents syncs a source in which every parent has one child, and calls
// sample about every 20 ms meanwhile. The stand-in keeps nothing in memory.
func syncParents(t testing.TB, parents int, sample func(e *engine.Engine)) {
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if parent, ok := strings.CutPrefix(r.URL.Path, "/children/"); ok {
			fmt.Fprintf(w, `[{"id":%s,"name":"child"}]`, parent)
			return
		}
		offset, _ := strconv.Atoi(r.FormValue("offset"))
		var page []string
		for id := offset; id < min(offset+1000, parents); id++ {
			page = append(page, fmt.Sprintf(`{"id":%d}`, id))
		}
		fmt.Fprintf(w, "[%s]", strings.Join(page, ","))
	})
	e := testengine.Open(t, testengine.YAML(t, sourceYAML(url, `entities: {children: {},
		parents: {list: {path: /parents, pagination: offset}, collections: {children: "/children/{id}"}}}`)))
	testengine.Work(t, e)
	id, _, err := e.Start(t.Context(), "shop", engine.Request{})
	require.NoError(t, err)
	for range time.Tick(20 * time.Millisecond) {
		sample(e)
		run, err := e.Run(t.Context(), id)
		require.NoError(t, err)
		if run.Ended() {
			require.Equal(t, "complete", run.Status, run.Errors)
			break
		}
	}
	require.Equal(t, parents, testengine.Value[int](t, e, `SELECT count(*) FROM shop.parents_children WHERE parent_id = child_id`))
}

func TestOnlyAFewParentsAreOwedAtOnce(t *testing.T) {
	t.Parallel()
	const parents = 2000
	most := 0
	syncParents(t, parents, func(e *engine.Engine) {
		most = max(most, testengine.Value[int](t, e, `SELECT coalesce(sum(json_array_length(work -> 'ids')), 0) FROM freshet.tasks`))
	})
	require.Positive(t, most)
	require.Less(t, most, parents/2)
}

// BenchmarkCollections shows whether memory depends on the number of parents.
func BenchmarkCollections(b *testing.B) {
	for _, parents := range []int{30_000, 300_000} {
		b.Run(strconv.Itoa(parents), func(b *testing.B) {
			heap, peak := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, uint64(0)
			for b.Loop() {
				syncParents(b, parents, func(*engine.Engine) {
					metrics.Read(heap)
					peak = max(peak, heap[0].Value.Uint64())
				})
			}
			b.ReportMetric(float64(peak)/1e6, "live-heap-MB")
		})
	}
}
