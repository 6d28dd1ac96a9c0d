package rest_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// window returns up to ten of n records, after so many.
func window(n, after int, beside string) string {
	return pageOf(min(after, n)+1, min(after+10, n), beside)
}

func pageAsked(r *http.Request) int {
	n, _ := strconv.Atoi(r.FormValue("page"))
	return n
}

func TestPagesThatCountFromZeroAreLoadedWhole(t *testing.T) {
	t.Parallel()
	for _, n := range []int{0, 3, 10, 15, 20, 35} {
		a := scripted(t, func(_ int, r *http.Request) (int, string) { return 200, window(n, 10*pageAsked(r), "") })
		w := walker{list: listOf(t, a.url, "pagination: page")}
		w.requireAll(t, n)
		a.taken()
		w.requireAll(t, n)
		require.Len(t, a.taken(), max((n+9)/10+1, 2), n)
	}
}

func TestPageZeroIsAskedForOnceWhateverItGives(t *testing.T) {
	t.Parallel()
	for name, zero := range map[string]struct {
		status int
		body   string
	}{
		"the first page": {200, window(25, 0, "")}, "one more record": {200, window(25, 1, "")}, "all": {200, pageOf(1, 25, "")},
		"the last page": {200, window(25, 20, "")}, "nothing": {200, `{"data":[]}`}, "400": {400, ""}, "404": {404, ""}, "500": {500, ""},
	} {
		a := scripted(t, func(_ int, r *http.Request) (int, string) {
			if pageAsked(r) == 0 {
				return zero.status, zero.body
			}
			return 200, window(25, 10*(pageAsked(r)-1), "")
		})
		w := walker{list: listOf(t, a.url, "pagination: page")}
		w.requireAll(t, 25, name)
		w.requireAll(t, 25, name)
		require.Len(t, a.taken(), 4+4+1, name)
	}
}

func TestAnOutageDoesNotDecideWherePagesStart(t *testing.T) {
	t.Parallel()
	a := scripted(t, func(n int, r *http.Request) (int, string) {
		if n == 2 {
			return 503, ""
		}
		return 200, window(25, 10*pageAsked(r), "")
	})
	w := walker{list: listOf(t, a.url, "pagination: page")}
	_, err := w.pass(t)
	require.ErrorContains(t, err, "503")
	w.requireAll(t, 25)
}

func TestPageZeroIsNotAskedForIfTheAnswerRulesItOut(t *testing.T) {
	t.Parallel()
	for _, beside := range []string{`"total_count":25`, `"previous":null`, `"meta":{"has_prev":false}`} {
		a := scripted(t, func(_ int, r *http.Request) (int, string) { return 200, window(25, 10*max(pageAsked(r)-1, 0), beside) })
		(&walker{list: listOf(t, a.url, "pagination: page")}).requireAll(t, 25)
		require.NotContains(t, a.taken(), "200 /items?page=0", beside)
	}
}

func TestTheFleetRemembersWherePagesStart(t *testing.T) {
	t.Parallel()
	a := scripted(t, func(_ int, r *http.Request) (int, string) { return 200, window(25, 10*pageAsked(r), "") })
	file := sourceYAML(a.url, "entities: {items: {list: {path: /items, records: data, pagination: page}}}")
	m := openMirror(t, file)
	require.Empty(t, m.sync().Warnings)
	m.has("25", liveItems)
	m.addWorker(file)
	for range 3 {
		require.EqualValues(t, 4, m.sync().Requests)
	}
}

func TestAShortfallHasTheSecondReadingLookForPageZero(t *testing.T) {
	t.Parallel()
	a := scripted(t, func(_ int, r *http.Request) (int, string) {
		return 200, window(35, 10*pageAsked(r), `"total_count":35`)
	})
	m := mirrorItems(t, a.url, "list: {LIST, pagination: page}")
	require.Empty(t, m.sync().Warnings)
	m.has("35", liveItems)
}

func TestOffsetsThatCountFromOneLoseNoRecord(t *testing.T) {
	t.Parallel()
	for _, echo := range []string{"startIndex", "other"} {
		for _, n := range []int{9, 10, 11, 20, 21, 50, 55} {
			a := scripted(t, func(_ int, r *http.Request) (int, string) {
				index, _ := strconv.Atoi(r.FormValue("startIndex"))
				return 200, window(n, max(index-1, 0), fmt.Sprintf(`"totalResults":%d,%q:%d`, n, echo, max(index, 1)))
			})
			for _, maxSplit := range []int{0, 3} {
				w := walker{list: listOf(t, a.url, "pagination: {type: offset, param: startIndex, total: totalResults}"), maxSplit: maxSplit}
				ids, err := w.pass(t)
				require.NoError(t, err)
				distinct := map[string]bool{}
				for _, id := range ids {
					distinct[id] = true
				}
				require.Len(t, distinct, n, "%s, %d records, split %d", echo, n, maxSplit)
				require.False(t, w.partial)
			}
		}
	}
}
