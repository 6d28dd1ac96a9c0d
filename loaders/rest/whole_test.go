package rest_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

// pageOf returns an answer with the records from one id to another, and further members.
func pageOf(from, to int, beside string) string {
	return strings.TrimSuffix(`{"data":[`+strings.Join(numbered(to)[from-1:], ",")+`],`+beside, ",") + "}"
}

// inTurn serves the answers in order, and then the last for ever.
func inTurn(t *testing.T, answers ...string) *api {
	return scripted(t, func(n int, _ *http.Request) (int, string) { return 200, answers[min(n, len(answers))-1] })
}

func firstPage(t *testing.T, url, keys string) loaders.Page {
	t.Helper()
	page, err := compile(t, url, "items: {list: {path: /items, "+keys+"}}").List.Page(t.Context(), loaders.PageRequest{})
	require.NoError(t, err)
	return page
}

func TestATotalIsReportedOnlyIfItPlainlyCountsAllRecords(t *testing.T) {
	t.Parallel()
	const paged = "pagination: {type: offset}, "
	for beside, want := range map[string]int64{
		`"total_count":350`: 350, `"totalItems":350,"totalPages":175`: 350, `"count":350,"next":"/x"`: 350, `"meta":{"total":350}`: 350,
		`"@odata.count":"350"`: 350, `"total":350`: 350, `"page":{"size":2,"totalElements":350}`: 350, `"totalSize":350,"done":false`: 350,
		`"paging":{"count":20,"total":350,"page":1}`: 350, `"meta":{"total_count":900,"filter_count":350}`: 350,
		`"total":{"value":350,"relation":"eq"}`: 350, `"meta":{"pagination":{"total":350,"count":2}}`: 350,

		`"total":{"value":10000,"relation":"gte"}`: 0, `"total_pages":35`: 0, `"pages":{"total":35}`: 0, `"page":{"total":35}`: 0,
		`"count":2,"next":"/x"`: 0, `"total":1,"page":1`: 0, `"paging":{"start":0,"count":10}`: 0, `"totalItems":-1`: 0,
		`"total":350.00`: 0, `"total":350,"currency":"EUR"`: 0, `"total":350,"currency":"EUR","page":1`: 0, `"total_size":4096`: 0,
		`"id":7,"total":350`: 0, `"stars":{"totalCount":350}`: 0, `"resultSizeEstimate":350`: 0, `"total_rows":350,"offset":0`: 0,
	} {
		require.Equal(t, want, firstPage(t, always(t, pageOf(1, 2, beside)), paged+"records: data").Total, beside)
	}
	for body, records := range map[string]string{
		`{"data":[{"id":1,"hours":3},{"id":2,"hours":5}],"total":8}`:                  "data",
		`{"data":[{"id":1,"amount":3}],"total":800}`:                                  "data",
		`{"tickets":[{"id":1}],"users":[{"id":1}],"count":350,"next_page":"/x"}`:      "users",
		`{"teams":[{"members":[{"id":1}]}],"total_count":350,"has_more":false,"a":1}`: "teams.0.members",
	} {
		require.Zero(t, firstPage(t, always(t, body), paged+"records: "+records).Total, body)
	}
	require.EqualValues(t, 9, firstPage(t, always(t, `{"d":{"results":[{"id":1}],"__count":"9"}}`), paged+"records: d.results").Total)
	for _, header := range [][]string{{"X-Total-Count", "9"}, {"X-Pagination-Total-Count", "9"}, {"Content-Range", "items 0-0/9"}} {
		require.EqualValues(t, 9, firstPage(t, always(t, `[{"id":1}]`, header...), paged).Total, header)
	}
}

func TestAPassReportsOneTotalUnlessTheListChanges(t *testing.T) {
	t.Parallel()
	const cursor, link = "type: cursor, param: c, next: next", "type: next_url, next: next"
	for name, c := range map[string]struct {
		pagination string
		counts     [3]int
		want       []int64
	}{
		"capped":                 {link, [3]int{350, 350, 350}, []int64{350}},
		"of each page":           {link, [3]int{2, 2, 1}, nil},
		"of what is left":        {link, [3]int{5, 3, 1}, []int64{5}},
		"left after a cursor":    {cursor, [3]int{5, 3, 1}, []int64{5}},
		"shrinking":              {cursor, [3]int{6, 5, 5}, []int64{6, 5}},
		"said to be an estimate": {link + ", total: none", [3]int{350, 350, 350}, nil},
	} {
		a := inTurn(t, pageOf(1, 2, fmt.Sprintf(`"next":"?c=a","count":%d`, c.counts[0])),
			pageOf(3, 4, fmt.Sprintf(`"next":"?c=b","count":%d`, c.counts[1])), pageOf(5, 5, fmt.Sprintf(`"next":null,"count":%d`, c.counts[2])))
		w := walker{list: listOf(t, a.url, "pagination: {"+c.pagination+"}")}
		w.requireAll(t, 5, name)
		require.Equal(t, c.want, w.totals, name)
		require.False(t, w.partial, name)
	}
}

func TestAnEstimatedTotalNeitherEndsNorDoubtsAList(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(25)...)
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("X-Total-Count", "20")
			return false
		}
	})
	w := walker{list: listOf(t, a.url, "pagination: {type: offset, size_param: size, size: 10, total: none}")}
	w.requireAll(t, 25)
	require.Empty(t, w.totals)
	require.Empty(t, firstPage(t, always(t, pageOf(1, 2, `"total_count":9`)), "records: data, pagination: {total: none}").Missed)
}

func TestAShortfallIsNotForgottenBehindA304(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(25)...)
	a.change(func() {
		a.etags, a.says = true, []string{"link"}
		a.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("X-Total-Count", "350")
			return false
		}
	})
	w := walker{list: listOf(t, a.url, "pagination: {type: link, size_param: size, size: 10}")}
	for range 2 {
		w.requireAll(t, 25)
		require.Equal(t, []int64{350}, w.totals)
	}
}

func TestAResultThatSaysItWasCutIsMissed(t *testing.T) {
	t.Parallel()
	const cursor = "type: cursor, param: c, next: next"
	for name, c := range map[string]struct {
		pagination string
		answers    []string
		missed     string
	}{
		"incomplete, on any page": {cursor, []string{pageOf(1, 2, `"next":"a","incomplete_results":true`), pageOf(3, 3, "")}, "incomplete_results"},
		"complete":                {"", []string{pageOf(1, 3, `"incomplete_results":false,"truncated":false,"total_count":3`)}, ""},
		"truncated":               {"", []string{pageOf(1, 3, `"truncated":true`)}, "truncated"},
		"truncated, then paged":   {cursor, []string{pageOf(1, 2, `"next":"a","IsTruncated":true`), pageOf(3, 3, `"IsTruncated":false`)}, ""},
		"something else is cut":   {"", []string{pageOf(1, 3, `"readme":{"truncated":true}`)}, ""},
		"a larger total":          {"", []string{pageOf(1, 3, `"total_count":9`)}, "total: none"},
		"a link among links":      {"", []string{pageOf(1, 3, `"links":[{"rel":"next","href":"?p=2"}]`)}, "links"},
		"a later flag":            {cursor, []string{pageOf(1, 2, `"next":"a"`), pageOf(3, 3, `"has_more":true`)}, "has_more"},
		"a later, named flag":     {cursor + ", has_more: m", []string{pageOf(1, 2, `"next":"a"`), pageOf(3, 3, `"m":true`)}, "but not where"},
		"a later token":           {cursor, []string{pageOf(1, 2, `"next":"a"`), pageOf(3, 3, `"next_page_token":"b"`)}, "next_page_token"},
		"an empty page amid more": {"type: offset", []string{pageOf(1, 3, ""), `{"data":[],"has_more":true}`}, "has_more"},
		"numbers that link on":    {"type: offset", []string{pageOf(1, 3, ""), `{"data":[],"next_page":3}`}, ""},
	} {
		w := walker{list: listOf(t, inTurn(t, c.answers...).url, "pagination: {"+c.pagination+"}")}
		w.requireAll(t, 3, name)
		require.Contains(t, w.missed, c.missed, name)
		require.Equal(t, c.missed != "", w.partial, name)
	}
	for contentRange, missed := range map[string]bool{"0-0/9": true, "items 0-0/*": true, "": true, "0-0/1": false} {
		url := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Range", contentRange)
			w.WriteHeader(http.StatusPartialContent)
			fmt.Fprint(w, `[{"id":1}]`)
		})
		require.Equal(t, missed, firstPage(t, url, "").Missed != "", contentRange)
	}
}

func TestABatchThatWasCutLeavesNoRefMissing(t *testing.T) {
	t.Parallel()
	for beside, want := range map[string]string{`"truncated":true`: "failed", `"meta":{"hasNextPage":true}`: "failed", `"total":1`: "missing"} {
		get := compile(t, always(t, pageOf(1, 1, beside)), `items: {get: {path: "/?ids={ids}", records: data}}`).Get
		require.Equal(t, numbered(1)[0]+" "+want, outcome(get.Load(t.Context(), targets("1", "2"))), beside)
	}
}

func TestRelativeNextLinksAreFollowed(t *testing.T) {
	t.Parallel()
	for link, want := range map[string]string{
		`"Books?%24skiptoken=2"`:                      "/odata/Authors(1)/Books?%24skiptoken=2",
		`"Authors(1)/Books?$skiptoken=2"`:             "/odata/Authors(1)/Books?$skiptoken=2",
		`"/Authors(1)/Books?at=2"`:                    "/odata/Authors(1)/Books?at=2",
		`"?at=2"`:                                     "/odata/Authors(1)/Books?at=2",
		`"/odata/query/2"`:                            "/odata/query/2",
		`"Logs(10:30)?at=2"`:                          "/odata/Authors(1)/Logs(10:30)?at=2",
		`[{"rel":"self"},{"rel":"next","href":"?n"}]`: "/odata/Authors(1)/Books?n",
	} {
		a := inTurn(t, pageOf(1, 2, `"@odata.nextLink":`+link), pageOf(3, 3, ""))
		list := compile(t, a.url+"/odata",
			`items: {list: {path: "/Authors(1)/Books", records: data, pagination: {type: next_url, next: "@odata.nextLink"}}}`).List
		(&walker{list: list}).requireAll(t, 3, link)
		require.Equal(t, "200 "+want, a.taken()[1])
	}
}

func TestProgressIsJudgedByTheRecords(t *testing.T) {
	t.Parallel()
	const cursor, link = "type: cursor, param: c, next: next", "type: next_url, next: next"
	const a, b = `"next":"?c=a"`, `"next":"?c=b"`
	for name, c := range map[string]struct {
		pagination string
		answers    []string
		requests   int
		failure    string
	}{
		"a short page names itself":       {link, []string{pageOf(1, 2, a), pageOf(3, 3, a)}, 2, ""},
		"a full page names itself":        {cursor, []string{pageOf(1, 2, a), pageOf(3, 4, a)}, 3, ""},
		"and says that it is the last":    {link, []string{pageOf(1, 2, a), pageOf(3, 4, a+`,"end_of_stream":true`)}, 2, ""},
		"the first page names itself":     {link, []string{pageOf(1, 10, `"next":"/items"`)}, 1, ""},
		"the only page, by another name":  {link, []string{pageOf(1, 3, a)}, 2, ""},
		"the only page, below its size":   {cursor + ", size: 5", []string{pageOf(1, 3, a)}, 2, ""},
		"an empty page keeps the token":   {cursor, []string{pageOf(1, 2, `"next":350`), `{"data":[],"next":350}`}, 2, ""},
		"an empty page at a given token":  {cursor + "}, query: {c: 350", []string{`{"data":[],"next":350}`}, 1, ""},
		"an empty page with none pending": {cursor, []string{pageOf(1, 2, a), `{"data":[],"next":"new","pending":0}`}, 2, ""},
		"the last page comes again":       {link, []string{pageOf(1, 2, a), pageOf(3, 4, b)}, 3, ""},
		"done":                            {link + ", done: over", []string{pageOf(1, 2, a+`,"over":false`), pageOf(3, 4, b+`,"over":true`)}, 2, ""},

		"never done":               {link + ", done: over", []string{pageOf(1, 2, a), pageOf(3, 3, a+`,"over":false`)}, 2, "cursor repeats"},
		"more, and no advance":     {cursor, []string{pageOf(1, 2, a), pageOf(3, 3, a+`,"has_more":true`)}, 2, "cursor repeats"},
		"more, and nothing":        {link, []string{pageOf(1, 2, a), `{"data":[],"end_of_stream":false,` + a + `}`}, 2, "cursor repeats"},
		"a position at the server": {cursor, []string{pageOf(1, 2, a), pageOf(3, 4, a), pageOf(5, 6, a)}, 3, "cursor repeats"},
		"an ignored cursor":        {cursor, []string{pageOf(1, 3, a)}, 2, "ignores the parameter"},
		"ignored, under a cap":     {cursor + ", size: 500", []string{pageOf(1, 100, a)}, 2, "ignores the parameter"},
		"an ignored link":          {link, []string{pageOf(1, 3, `"next":"?page=2"`)}, 2, "does not advance"},
		"ignored, by the total":    {link, []string{pageOf(1, 3, a+`,"total_count":9`)}, 2, "does not advance"},
	} {
		api := inTurn(t, c.answers...)
		w := walker{list: listOf(t, api.url, "pagination: {"+c.pagination+"}")}
		if _, err := w.pass(t); c.failure != "" {
			require.ErrorContains(t, err, c.failure, name)
		} else {
			require.NoError(t, err, name)
			require.False(t, w.partial, name)
		}
		require.Len(t, api.taken(), c.requests, name)
	}
}

func TestAStreamWhoseLastPageNamesItselfIsCompleteAndThenIncremental(t *testing.T) {
	t.Parallel()
	a := scripted(t, func(_ int, r *http.Request) (int, string) {
		record := func(id int) string { return fmt.Sprintf(`{"id":%d,"updated":%d}`, id, 1700000000+id) }
		switch r.FormValue("start") {
		case "":
			return 200, `{"data":[` + record(1) + "," + record(2) + `],"next":"?start=1700000002"}`
		case "1700000002":
			return 200, `{"data":[` + record(2) + "," + record(3) + `],"next":"?start=1700000003"}`
		}
		return 200, `{"data":[` + record(3) + `],"next":"?start=1700000003"}`
	})
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: next_url, next: next}, incremental: {field: updated, param: start}}")
	require.Empty(t, m.sync().Warnings)
	a.taken()
	require.Empty(t, m.sync().Warnings)
	require.NotContains(t, a.taken(), "200 /items")
	m.has("3", liveItems)
}

func TestAnAnswerThatIsBeingComputedIsAskedForAgain(t *testing.T) {
	t.Parallel()
	asked := map[string]int{}
	a := scripted(t, func(_ int, r *http.Request) (int, string) {
		if asked[r.URL.Path]++; asked[r.URL.Path] == 1 || r.URL.Path == "/never" {
			return 202, `{}`
		}
		return 200, map[string]string{"/items": `[{"id":1}]`, "/stats/1": `{"stars":5}`, "/parts/1": `[{"id":9}]`}[r.URL.Path]
	})
	m := newMirror(t, a.url, `entities: {parts: {}, never: {list: /never}, items: {list: {path: /items, body: {all: true}},
		loaders: {stats: {path: "/stats/{id}", fields: {stars: integer}}}, collections: {parts: "/parts/{id}"}}}`)
	require.Len(t, m.fails("still being computed").Errors, 1)
	m.has("5,9", `SELECT stars, child_id FROM shop.items, shop.items_parts`)
	a.change(func() {
		require.Equal(t, map[string]int{"/items": 2, "/stats/1": 2, "/parts/1": 2, "/never": 2}, asked)
	})
}

func TestGetFollowsARecordThatHasMoved(t *testing.T) {
	t.Parallel()
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/items/1" {
			http.Redirect(w, r, "/other/7", http.StatusMovedPermanently)
		} else if r.Header.Get("Authorization") == "Bearer SECRET" {
			fmt.Fprint(w, `{"id":7}`)
		}
	})
	get := parse(t, sourceYAML(url, `auth: {type: bearer, token: SECRET}, entities: {items: {get: "/items/{id}"}}`)).Sources[0].Entities[0].Get
	require.Equal(t, `{"id":7}`, outcome(get.Load(t.Context(), targets("1"))))
}

func TestAListThatEndsBeforeItsTotalIsIncompleteAndDeletesNothing(t *testing.T) {
	t.Parallel()
	reach := 35
	a := scripted(t, func(_ int, r *http.Request) (int, string) {
		return 200, window(reach, 10*(pageAsked(r)-1), `"total_count":35`)
	})
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: page, start: 1, total: total_count}}")
	m.sync()
	a.change(func() { reach = 20 })
	m.fails("pagination.total")
	m.has("35", liveItems)
}
