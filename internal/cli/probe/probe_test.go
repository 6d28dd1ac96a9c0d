package probe_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/cli/probe"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/loaders"
)

type object = map[string]any

// api answers a request for a list of n users.
type api func(n int, query url.Values, header http.Header) any

func users(n, from, size int) []object {
	records := []object{}
	for i := max(from, 0); i < min(from+size, n); i++ {
		records = append(records, object{"id": i + 1, "name": fmt.Sprint("user ", i+1)})
	}
	return records
}

func number(query url.Values, name string, fallback int) int {
	if n, err := strconv.Atoi(strings.TrimPrefix(query.Get(name), "c")); err == nil {
		return n
	}
	return fallback
}

// after returns the value if records follow the page that ends at end, else nil.
func after(n, end int, value string) any {
	if end >= n {
		return nil
	}
	return value
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func serveJSON(t *testing.T, body string) string {
	return serve(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })
}

// readAll reads the list with the file that the probe wrote.
func readAll(t *testing.T, result *probe.Result) (loaders.Entity, []json.RawMessage) {
	cfg, err := config.Parse("freshet.yaml", result.YAML(), nil)
	require.NoError(t, err, "%s", result.YAML())
	entity := cfg.Sources[0].Entities[0]
	var records []json.RawMessage
	for cursor, pages := "", 0; pages == 0 || cursor != ""; pages++ {
		require.Less(t, pages, 300)
		page, err := entity.List.Page(t.Context(), loaders.PageRequest{Cursor: cursor})
		require.NoError(t, err, "%s", result.YAML())
		records, cursor = append(records, page.Records...), page.Next
	}
	return entity, records
}

var apis = []struct {
	name, query, kind string
	answer            api
}{
	{"one page", "", "none", func(n int, _ url.Values, _ http.Header) any { return users(n, 0, n) }},
	{"link header", "?page=3", "link", func(n int, q url.Values, h http.Header) any {
		page, size := number(q, "page", 1), min(number(q, "per_page", 30), 100)
		if page*size < n {
			h.Set("Link", fmt.Sprintf(`</v1/users?page=1>; rel="first", </v1/users?page=%d&per_page=%d>; rel="next"`, page+1, size))
		}
		return users(n, (page-1)*size, size)
	}},
	{"next URL", "", "next_url", func(n int, q url.Values, _ http.Header) any {
		from, size := number(q, "$skiptoken", 0), number(q, "limit", 20)
		return object{"@odata.nextLink": after(n, from+size, fmt.Sprintf("/v1/users?$skiptoken=%d&limit=%d", from+size, size)), "value": users(n, from, size)}
	}},
	{"cursor", "?cursor=c40", "cursor", func(n int, q url.Values, _ http.Header) any {
		from, size := number(q, "cursor", 0), number(q, "limit", 20)
		return object{"members": users(n, from, size), "response_metadata": object{"next_cursor": after(n, from+size, fmt.Sprint("c", from+size))}}
	}},
	{"page token", "", "cursor", func(n int, q url.Values, _ http.Header) any {
		from, size := number(q, "pageToken", 0), number(q, "pageSize", 20)
		return object{"items": users(n, from, size), "nextPageToken": after(n, from+size, fmt.Sprint("c", from+size))}
	}},
	{"keyset", "", "keyset", func(n int, q url.Values, _ http.Header) any {
		from, size := number(q, "starting_after", 0), number(q, "limit", 10)
		return object{"object": "list", "data": users(n, from, size), "has_more": from+size < n}
	}},
	{"pages with no sign of them", "", "page", func(n int, q url.Values, _ http.Header) any {
		return users(n, (number(q, "page", 1)-1)*25, 25)
	}},
	{"pages from zero", "?page=1", "page", func(n int, q url.Values, _ http.Header) any {
		size := number(q, "size", 20)
		return object{"content": users(n, number(q, "page", 0)*size, size), "totalElements": n, "size": size}
	}},
	{"a required page number", "?page=4", "page", func(n int, q url.Values, _ http.Header) any {
		if !q.Has("page") {
			return http.StatusBadRequest
		}
		return users(n, number(q, "page", 0)*25, 25)
	}},
	{"a capped size and a count of the page", "?per_page=10", "page", func(n int, q url.Values, _ http.Header) any {
		size := min(number(q, "per_page", 20), 40)
		page := users(n, (number(q, "page", 1)-1)*size, size)
		return object{"result": object{"users": page}, "count": len(page)}
	}},
	{"parameters in brackets", "", "page", func(n int, q url.Values, _ http.Header) any {
		page, size := number(q, "pagination[page]", 1), number(q, "pagination[pageSize]", 25)
		return object{"data": users(n, (page-1)*size, size), "meta": object{"pagination": object{"page": page, "pageSize": size, "total": n}}}
	}},
	{"offset", "", "offset", func(n int, q url.Values, _ http.Header) any {
		from, size := number(q, "skip", 0), number(q, "limit", 30)
		return object{"users": users(n, from, size), "total": n, "skip": from, "limit": size}
	}},
	{"offset from one, refusing the unknown and the large", "", "offset", func(n int, q url.Values, _ http.Header) any {
		from, size := number(q, "offset", 1), number(q, "limit", 20)
		q.Del("offset")
		if q.Del("limit"); len(q) > 0 || size > 50 {
			return http.StatusBadRequest
		}
		return users(n, from-1, size)
	}},
}

func TestTheWrittenFileReadsEveryRecordAlsoAfterTheListGrows(t *testing.T) {
	t.Parallel()
	const grown = 237
	for _, c := range apis {
		for _, atFirst := range []int{grown, 7} {
			t.Run(fmt.Sprint(c.name, " ", atFirst), func(t *testing.T) {
				var n atomic.Int64
				n.Store(int64(atFirst))
				base := serve(t, func(w http.ResponseWriter, r *http.Request) {
					var answer any = object{"user": object{"id": 1}}
					if r.URL.Path == "/v1/users" {
						answer = c.answer(int(n.Load()), r.URL.Query(), w.Header())
					}
					if status, refused := answer.(int); refused {
						w.WriteHeader(status)
					}
					_ = json.NewEncoder(w).Encode(answer)
				})
				result, err := probe.Probe(t.Context(), probe.Request{URL: base + "/v1/users" + c.query})
				require.NoError(t, err)
				require.Empty(t, result.Doubts)
				require.LessOrEqual(t, result.Requests, 16)
				require.Equal(t, []string{"id", "/users/{id}", "user"}, append(result.ID, result.Get, result.GetRecords))
				if atFirst == grown {
					require.Equal(t, c.kind, result.Pagination.Type)
				}
				n.Store(grown)
				_, records := readAll(t, result)
				require.Len(t, records, grown, "%s", result.YAML())
			})
		}
	}
}

func TestFindsTheRecordsAndTheirID(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ body, records, id, doubt string }{
		{`[{"owner_id":1,"_id":"a"},{"owner_id":2,"_id":"b"}]`, "", "_id", ""},
		{`[{"name":"a","categoryId":1},{"name":"b","categoryId":2}]`, "", "categoryId", ""},
		{`{"errors":[{"id":1}],"included":[{"id":1},{"id":2},{"id":3}],"data":[{"id":1},{"id":2}]}`, "data", "id", ""},
		{`{"items":[{"sys":{"id":"a"}},{"sys":{"id":"b"}}]}`, "items", "sys.id", ""},
		{`{"a":{"edges":[{"node":{"id":1}},{"node":{"id":2}}]}}`, "a.edges.*.node", "id", ""},
		{`{"ok":true,"data":{"x":{"n":1},"y":{"n":1}}}`, "data.*", "id", ""},
		{`{"few":[{"id":1}],"many":[{"id":1},{"id":2}]}`, "many", "id", "several lists"},
		{`[{"name":"Aruba","iso":"AW","n":""},{"name":"Angola","iso":"AO","n":"024"}]`, "", "iso", "never repeats"},
		{`[{"a_id":1,"b_id":1},{"a_id":1,"b_id":2},{"a_id":2,"b_id":1}]`, "", "a_id,b_id", "a_id with b_id"},
		{`[{"n":1},{"n":1}]`, "", "", "No field tells the records apart"},
		{"\uFEFF" + `{"data":[]}`, "data", "id", "The list is empty"},
		{`{"data":[{"id":1},{"id":2}],"total":9}`, "data", "id", "could not work out how to ask"},
	} {
		result, err := probe.Probe(t.Context(), probe.Request{URL: serveJSON(t, c.body) + "/categories"})
		require.NoError(t, err, c.body)
		require.Equal(t, c.records, result.Records, c.body)
		require.Equal(t, c.id, strings.Join(result.ID, ","), c.body)
		require.Contains(t, strings.Join(result.Doubts, " "), c.doubt, c.body)
		_, records := readAll(t, result)
		require.Len(t, records, result.Sampled, c.body)
	}
}

func TestOddKeysAndTypesGiveAFileThatLoads(t *testing.T) {
	t.Parallel()
	body := `[{"id":1,"a: b\n#\u001b${X}":"2024-01-02 03:04:05","n":1,"null":null,"":true},{"id":2,"n":1.5,"at":"2024-01-02T03:04:05Z"}]`
	result, err := probe.Probe(t.Context(), probe.Request{URL: serveJSON(t, body) + `/a%20b/{x}/$$?filter={"a":"${B}"}&$select=a,b`})
	require.NoError(t, err)
	entity, records := readAll(t, result)
	require.Len(t, records, 2)
	require.Equal(t, []loaders.Field{{Name: "a: b\n#\x1b${X}", Type: loaders.Timestamp}}, entity.Fields)
	require.Contains(t, string(result.YAML()), "# n: number\n")
	require.Contains(t, string(result.YAML()), "# at: timestamp\n")
}

func TestNoSecretIsWrittenAndTheVariablesAuthenticate(t *testing.T) {
	const secret = "s3cr3t-value-1"
	bearer := func(r *http.Request) string { return strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ") }
	header := func(r *http.Request) string { return r.Header.Get("X-Shop") }
	for name, c := range map[string]struct {
		request  probe.Request
		exported bool
		sent     func(*http.Request) string
	}{
		"token variable":      {probe.Request{URL: "http://HOST/users", TokenVariable: "MY_TOKEN"}, true, bearer},
		"bearer header":       {probe.Request{URL: "http://HOST/users", Headers: []string{"authorization: Bearer " + secret}}, false, bearer},
		"expanded by a shell": {probe.Request{URL: "http://HOST/users", Headers: []string{"Authorization: Bearer " + secret}}, true, bearer},
		"any header":          {probe.Request{URL: "http://HOST/users", Headers: []string{"X-Shop: " + secret}}, false, header},
		"header reference":    {probe.Request{URL: "http://HOST/users", Headers: []string{"X-Shop: ${MY_TOKEN}"}}, true, header},
		"query":               {probe.Request{URL: "HOST/users?state=all&apiKey=" + secret}, false, func(r *http.Request) string { return r.FormValue("apiKey") }},
		"path":                {probe.Request{URL: "http://HOST/" + secret + "/users"}, true, func(r *http.Request) string { return strings.Split(r.URL.Path, "/")[1] }},
		"password":            {probe.Request{URL: "http://ada:" + secret + "@HOST/users"}, false, func(r *http.Request) string { _, p, _ := r.BasicAuth(); return p }},
		"key as user":         {probe.Request{URL: "http://" + secret + "@HOST/users"}, false, func(r *http.Request) string { u, _, _ := r.BasicAuth(); return u }},
	} {
		t.Run(name, func(t *testing.T) {
			if c.exported {
				t.Setenv("MY_TOKEN", secret)
			}
			var refuse atomic.Bool
			base := serve(t, func(w http.ResponseWriter, r *http.Request) {
				if c.sent(r) != secret || refuse.Load() {
					w.WriteHeader(http.StatusUnauthorized)
				}
				fmt.Fprintf(w, `[{"id":1,%q:true}]`, c.sent(r))
			})
			c.request.URL = strings.Replace(c.request.URL, "HOST", strings.TrimPrefix(base, "http://"), 1)
			result, err := probe.Probe(t.Context(), c.request)
			require.NoError(t, err)
			require.NotContains(t, string(result.YAML()), secret)
			require.Equal(t, c.exported, len(result.Unset) == 0)
			for _, variable := range result.Unset {
				t.Setenv(variable.Name, secret)
			}
			_, records := readAll(t, result)
			require.Len(t, records, 1)

			refuse.Store(true)
			_, err = probe.Probe(t.Context(), c.request)
			require.ErrorContains(t, err, "401")
			require.NotContains(t, err.Error(), secret)
		})
	}
}

func TestWhatCannotBeProbedIsExplained(t *testing.T) {
	t.Parallel()
	var elsewhere atomic.Int64
	other := serve(t, func(http.ResponseWriter, *http.Request) { elsewhere.Add(1) })
	redirect := serve(t, func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, other+"/users", http.StatusFound) })
	for address, want := range map[string]string{
		serveJSON(t, "<html>Sign in</html>"):       "HTTP 200, but not with JSON; the answer begins `<html>Sign in",
		serveJSON(t, `{"id":1,"tags":[{"id":2}]}`): "no list of records",
		serveJSON(t, `[1,2,3]`):                    "no list of records",
		serveJSON(t, strings.Repeat("[", 1<<20)):   "not with JSON",
		redirect:                                   "redirects to another origin",
	} {
		_, err := probe.Probe(t.Context(), probe.Request{URL: address})
		require.ErrorContains(t, err, want)
		require.NotErrorIs(t, err, probe.ErrBadRequest)
	}
	for _, request := range []probe.Request{
		{URL: "users"}, {URL: "ftp://127.0.0.1/users"}, {URL: other + "/?a=%zz"},
		{URL: other, Headers: []string{"no colon"}},
		{URL: other, Headers: []string{"X-Key: ${FRESHET_TEST_UNSET}"}},
		{URL: other, TokenVariable: "FRESHET_TEST_UNSET"},
	} {
		_, err := probe.Probe(t.Context(), request)
		require.ErrorIs(t, err, probe.ErrBadRequest, request)
	}
	require.Zero(t, elsewhere.Load())
}

func TestARateLimitEndsTheProbe(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	result, err := probe.Probe(t.Context(), probe.Request{URL: serve(t, func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) > 1 {
			w.WriteHeader(http.StatusTooManyRequests)
		}
		fmt.Fprint(w, `[{"id":1}]`)
	})})
	require.NoError(t, err)
	require.EqualValues(t, 2, requests.Load())
	require.Contains(t, string(result.YAML()), "Probing stopped early")
}

func TestACursorThatCannotBeFollowedIsNotTakenForTheEnd(t *testing.T) {
	t.Parallel()
	result, err := probe.Probe(t.Context(), probe.Request{URL: serveJSON(t, `{"data":[{"id":1}],"meta":{"next_token":"c"}}`) + "/users"})
	require.NoError(t, err)
	require.Contains(t, string(result.YAML()), "has more than these")
}
