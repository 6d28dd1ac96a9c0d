package rest_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

// style is one way of paging, as the api answers and as the source is set up.
type style struct {
	says, pagination string
	// probes is set where only an empty page shows the end.
	probes, splits bool
}

var styles = []style{
	{says: "link", pagination: "type: link"},
	{says: "link last", pagination: "type: link", splits: true},
	{says: "link header_total", pagination: "type: link", splits: true},
	{says: "next_url", pagination: "type: next_url, next: meta.next"},
	{says: "next_url total", pagination: "type: next_url, next: meta.next, total: meta.total", splits: true},
	{says: "cursor", pagination: "type: cursor, param: PREFIXcursor, next: meta.next"},
	{says: "cursor has_more", pagination: "type: cursor, param: PREFIXcursor, next: meta.next, has_more: meta.more"},
	{pagination: "type: keyset, param: PREFIXafter", probes: true},
	{says: "has_more", pagination: "type: keyset, param: PREFIXafter, has_more: meta.more"},
	{says: "total", pagination: "type: keyset, param: PREFIXafter, total: meta.total"},
	{pagination: "type: page, start: 1, param: PREFIXpage", probes: true},
	{says: "has_more", pagination: "type: page, start: 1, param: PREFIXpage, has_more: meta.more"},
	{says: "total", pagination: "type: page, param: PREFIXpage, total: meta.total", splits: true},
	{says: "header_total", pagination: "type: page, param: PREFIXpage", splits: true},
	{says: "link last", pagination: "type: page, param: page", splits: true},
	{pagination: "type: offset, param: PREFIXoffset", probes: true},
	{says: "total", pagination: "type: offset, param: PREFIXoffset, total: meta.total", splits: true},
	{says: "header_total", pagination: "type: offset, param: PREFIXoffset", splits: true},
}

// keys returns the list's keys for pages of ten, asked for in the query or the body.
func (s style) keys(inBody bool) string {
	keys := "pagination: {" + s.pagination + ", size_param: PREFIXsize, size: 10}"
	if inBody {
		return "method: POST, " + strings.ReplaceAll(keys, "PREFIX", "paging.") + ", body: {kind: all}"
	}
	return strings.ReplaceAll(keys, "PREFIX", "")
}

func (s style) eachPlace(t *testing.T, test func(t *testing.T, keys string)) {
	for _, inBody := range []bool{false, true} {
		if !inBody || strings.Contains(s.pagination, "PREFIX") {
			t.Run(fmt.Sprintf("%s/%s/body=%t", strings.Fields(s.pagination)[1], s.says, inBody), func(t *testing.T) {
				t.Parallel()
				test(t, s.keys(inBody))
			})
		}
	}
}

func TestEveryPaginationGivesEachRecordOnceWithNoNeedlessRequest(t *testing.T) {
	t.Parallel()
	for _, s := range styles {
		s.eachPlace(t, func(t *testing.T, keys string) {
			a := newAPI(t)
			list := listOf(t, a.url, keys)
			random := rand.New(rand.NewPCG(1, 2))
			for _, n := range []int{0, 1, 7, 9, 10, 11, 20, 21, 70, 73} {
				for _, pageCap := range []int{1000, 7} {
					a.change(func() { a.items, a.pageCap, a.says = numbered(n), pageCap, strings.Fields(s.says) })
					w := walker{list: list, maxSplit: random.IntN(12)}
					about := fmt.Sprintf("%d records, cap %d, split %d", n, pageCap, w.maxSplit)
					w.requireAll(t, n, about)
					size := min(pageCap, 10)
					pages := (n + size - 1) / size
					require.Equal(t, s.splits && pages > 2 && w.maxSplit > 0, w.runs > 1, about)
					if s.probes || n == 0 {
						pages++
					}
					require.Len(t, a.taken(), pages, about)
					require.False(t, w.partial, about)
				}
			}
		})
	}
}

func TestA304LeadsOnAndNeverHidesAnAppendedPage(t *testing.T) {
	t.Parallel()
	for _, s := range styles {
		t.Run(s.pagination+" "+s.says, func(t *testing.T) {
			t.Parallel()
			a := newAPI(t)
			w := walker{list: listOf(t, a.url, s.keys(false)), maxSplit: 2}
			for _, n := range []int{0, 4, 10, 11, 35, 40, 41, 50, 75, 40, 50, 10} {
				a.change(func() { a.items, a.etags, a.says = numbered(n), true, strings.Fields(s.says) })
				w.requireAll(t, n, "after a change to %d", n)
				a.taken()
				w.requireAll(t, n, "unchanged at %d", n)
				full := strings.Count(strings.Join(a.taken(), " "), "200 /")
				if n%10 != 0 {
					require.Zero(t, full, "unchanged at %d", n)
				}
				require.LessOrEqual(t, full, 1, "unchanged at %d", n)
			}
		})
	}
}

func TestAValidatorIsNotUsedForAnotherRequest(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(3)...)
	a.change(func() { a.etags = true })
	list := listOf(t, a.url, "incremental: {field: updated, param: from}")
	first, err := list.Page(t.Context(), loaders.PageRequest{})
	require.NoError(t, err)
	for since, notModified := range map[*loaders.Since]bool{nil: true, {}: false} {
		page, err := list.Page(t.Context(), loaders.PageRequest{Validator: first.Validator, Since: since})
		require.NoError(t, err)
		require.Equal(t, notModified, page.NotModified)
	}
}

func TestAnIgnoredParameterEndsThePassAndIsNamed(t *testing.T) {
	t.Parallel()
	for _, pagination := range []string{
		"type: page, param: wrong", "type: offset, param: wrong, total: meta.total", "type: keyset, param: wrong",
		"type: cursor, param: wrong, next: meta.next",
	} {
		a := newAPI(t, numbered(500)...)
		a.change(func() { a.pageCap, a.says = 7, []string{"total", "cursor"} })
		w := walker{list: listOf(t, a.url, "pagination: {size_param: size, size: 10, "+pagination+"}"), maxSplit: 4}
		_, err := w.pass(t)
		require.ErrorIs(t, err, loaders.ErrPermanent)
		require.ErrorContains(t, err, `ignores the parameter "wrong"`)
		require.Len(t, a.taken(), 2)
	}
}

// scripted serves the answers that a function gives to the first, second and
// further requests.
func scripted(t *testing.T, script func(n int, r *http.Request) (status int, body string)) *api {
	a, n := newAPI(t), 0
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			n++
			status, body := script(n, r)
			w.WriteHeader(status)
			fmt.Fprint(w, body)
			return true
		}
	})
	return a
}

func TestACursorThatNeverEndsIsGivenUpSoon(t *testing.T) {
	t.Parallel()
	for cause, page := range map[string]func(n int) string{
		"cursor repeats":   func(n int) string { return fmt.Sprintf(`{"data":[{"id":%d}],"next":"same"}`, n) },
		"repeats, so":      func(n int) string { return fmt.Sprintf(`{"data":[{"id":%d}],"next":"c%d"}`, n, n%7) },
		"repeats an":       func(n int) string { return fmt.Sprintf(`{"data":[{"id":1}],"next":"c%d"}`, n) },
		"a row are empty":  func(n int) string { return fmt.Sprintf(`{"data":[],"next":"c%d"}`, n) },
		`nothing at "next`: func(n int) string { return fmt.Sprintf(`{"data":[{"id":%d}],"more":true}`, n) },
	} {
		a := scripted(t, func(n int, _ *http.Request) (int, string) { return 200, page(n) })
		_, err := (&walker{list: listOf(t, a.url, "pagination: {type: cursor, param: c, next: next, has_more: more}")}).pass(t)
		require.ErrorIs(t, err, loaders.ErrPermanent)
		require.ErrorContains(t, err, cause)
		require.LessOrEqual(t, len(a.taken()), 100)
	}
}

func TestOddEndsOfAListAreToldFromLostPages(t *testing.T) {
	t.Parallel()
	page := func(meta string, ids ...int) string {
		items := make([]string, len(ids))
		for i, id := range ids {
			items[i] = `{"id":` + strconv.Itoa(id) + `}`
		}
		return `{"data":[` + strings.Join(items, ",") + `]` + meta + `}`
	}
	const pages, counted = "type: page, start: 1, size: 2", "type: page, size: 2, total: total"
	for name, c := range map[string]struct {
		pagination string
		answers    []string // "" is a 404, and so is every request past them
		records    int
		partial    bool
		failure    string
	}{
		"short page in the middle":    {pages, []string{page("", 1, 2), page("", 3), page("", 4, 5), page("")}, 5, false, ""},
		"empty page in the middle":    {"type: cursor, param: c, next: next", []string{page(`,"next":1`, 1), page(`,"next":2`), page(`,"next":""`, 2)}, 2, false, ""},
		"last page sent again":        {pages, []string{page("", 1, 2), page("", 3), page("", 3)}, 4, false, ""},
		"null past the end":           {pages, []string{page("", 1, 2), `{"data":null}`}, 2, false, ""},
		"404 past a short page":       {pages, []string{page("", 1, 2), page("", 3)}, 3, false, ""},
		"404 past a full page":        {pages, []string{page("", 1, 2), page("", 3, 4)}, 4, true, ""},
		"404 between pages":           {pages, []string{page("", 1, 2), "", page("", 5)}, 0, false, "404"},
		"404 for an announced page":   {counted, []string{page(`,"total":3`, 1, 2)}, 0, false, "404"},
		"404 for the first page":      {pages, nil, 0, false, "404"},
		"total too low":               {counted, []string{page(`,"total":1`, 1, 2), page(`,"total":1`, 3), page("")}, 3, false, ""},
		"total too high":              {counted, []string{page(`,"total":9`, 1, 2), page(`,"total":9`)}, 2, false, ""},
		"inclusive keyset":            {"type: keyset, param: from", []string{page("", 1, 2), page("", 2)}, 3, false, ""},
		"keyset total of what's left": {"type: keyset, param: a, total: total", []string{page(`,"total":6`, 1, 2), page(`,"total":4`, 3, 4), page(`,"total":2`, 5, 6)}, 6, false, ""},
		"pagination forgotten":        {"total: total", []string{page(`,"total":9`, 1, 2)}, 2, true, ""},
		"error under a 200":           {pages, []string{page("", 1, 2), `{"data":[],"error":"try later"}`}, 0, false, "try later"},
		"records under another name":  {pages, []string{`{"result":{"rows":[{"id":1}]}}`}, 0, false, "try records: result.rows"},
	} {
		a := scripted(t, func(n int, _ *http.Request) (int, string) {
			if n > len(c.answers) || c.answers[n-1] == "" {
				return 404, ""
			}
			return 200, c.answers[n-1]
		})
		w := walker{list: listOf(t, a.url, "pagination: {"+c.pagination+"}")}
		ids, err := w.pass(t)
		if c.failure != "" {
			require.ErrorContains(t, err, c.failure, name)
			require.NotErrorIs(t, err, loaders.ErrNotFound, name)
			continue
		}
		require.NoError(t, err, name)
		require.Len(t, ids, c.records, name)
		require.Equal(t, c.partial, w.partial, name)
	}
}

func TestLinkHeadersAreReadInAllTheirSpellings(t *testing.T) {
	t.Parallel()
	for header, next := range map[string]string{
		`</p?ids=1,2;3>; rel="next"`:                             "/p?ids=1,2;3",
		`</a>; rel=prev,</b>;REL=Next`:                           "/b",
		`</a>; title="x, </c>; rel=next", </b>; rel="last next"`: "/b",
		`<?page=2>; rel="next"`:                                  "/items?page=2",
		`</a>; rel="next"; results="false"`:                      "",
		`</a>; rel="nextish"`:                                    "",
	} {
		page, err := listOf(t, always(t, `{"data":[{"id":1}]}`, "Link", header), "pagination: link").Page(t.Context(), loaders.PageRequest{})
		require.NoError(t, err)
		address, _, _ := strings.Cut(page.Next, "\t")
		require.Equal(t, next, address, header)
	}
}

func TestALinkWithACursorBesideItsPageNumberIsNotSplit(t *testing.T) {
	t.Parallel()
	url := always(t, `{"data":[{"id":1}]}`, "Link", `</items?page=2&after=abc>; rel="next"`, "X-Total-Count", "50")
	page, err := listOf(t, url, "pagination: link").Page(t.Context(), loaders.PageRequest{MaxSplit: 8})
	require.NoError(t, err)
	require.Empty(t, page.Split)
	require.EqualValues(t, 50, page.Total)
}

func TestASecretParameterStaysOutOfCursorsAndIsSentWithEveryPage(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(25)...)
	a.change(func() { a.etags, a.says = true, []string{"link", "last"} })
	list := listOf(t, a.url, "query: {access_token: SECRET, size: 10}, pagination: link")
	page, err := list.Page(t.Context(), loaders.PageRequest{MaxSplit: 4})
	require.NoError(t, err)
	require.NotContains(t, fmt.Sprint(page.Next, page.Split, page.Validator), "SECRET")
	(&walker{list: list}).requireAll(t, 25)
	for _, request := range a.taken() {
		require.Equal(t, 1, strings.Count(request, "access_token=SECRET"), request)
	}
}

func BenchmarkPage(b *testing.B) {
	items := make([]string, 1000)
	for i := range items {
		items[i] = fmt.Sprintf(`{"id":%d,"name":"Item number %[1]d","email":"item%[1]d@example.com","active":true,"score":%[1]d.25,`+
			`"city":"Springfield","tags":["a","b"],"team_id":17,"note":null,"bio":"Some words about this record",`+
			`"created_at":"2024-01-02T03:04:05Z","updated_at":"2024-06-07T08:09:10Z"}`, i)
	}
	body := `{"data":[` + strings.Join(items, ",") + `],"total":200000}`
	list := listOf(b, always(b, body, "Content-Length", strconv.Itoa(len(body))), "pagination: {type: page, size: 1000, total: total}")
	b.SetBytes(int64(len(body)))
	b.ReportAllocs()
	for b.Loop() {
		page, err := list.Page(b.Context(), loaders.PageRequest{})
		require.NoError(b, err)
		require.Len(b, page.Records, len(items))
	}
}

func TestAFirstPageIsNotTakenForTheListIfItsAnswerAnnouncesMore(t *testing.T) {
	t.Parallel()
	for beside, more := range map[string]bool{
		`"has_more":true`: true, `"meta":{"nextCursor":"c"}`: true, `"@odata.nextLink":"/x"`: true,
		`"paging":{"next":{"after":"2"}}`: true, `"total":9,"limit":1`: true, `"a":{"pageInfo":{"hasNextPage":true}}`: true,
		`"next":null`: false, `"next_cursor":"c","has_more":false`: false, `"_links":{"next":{"href":null}}`: false,
		`"total":19.5`: false, `"total":1,"page":1`: false, `"nextSyncToken":"c"`: false,
	} {
		url := always(t, `{"data":[{"id":1,"next":2}],`+beside+`}`)
		for _, pagination := range []string{"none", "link", "{type: cursor, param: c, next: misspelt}", "{type: next_url, next: misspelt}"} {
			w := walker{list: listOf(t, url, "pagination: "+pagination)}
			w.requireAll(t, 1)
			require.Equal(t, more, w.partial, "%s with %s", beside, pagination)
		}
	}
}
