package probe_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/cli/probe"
	"github.com/freshet-sync/freshet/loaders"
)

// probeAPI probes a list of n users at /v1/users. No request may hold a parameter and a member of it.
func probeAPI(t *testing.T, query string, n *int, answer api) *probe.Result {
	base := serve(t, func(w http.ResponseWriter, r *http.Request) {
		for name := range r.URL.Query() {
			group, _, bracketed := strings.Cut(name, "[")
			assert.False(t, bracketed && r.URL.Query().Has(group), r.URL.RawQuery)
		}
		if r.URL.Path != "/v1/users" {
			http.NotFound(w, r)
			return
		}
		_ = json.NewEncoder(w).Encode(answer(*n, r.URL.Query(), w.Header()))
	})
	result, err := probe.Probe(t.Context(), probe.Request{URL: base + "/v1/users" + query})
	require.NoError(t, err)
	return result
}

// odata links relatively, and takes $top for the length of the whole list.
func odata(n int, q url.Values, _ http.Header) any {
	from := number(q, "$skip", 0) + number(q, "$skiptoken", 0)
	end := min(n, from+number(q, "$top", n))
	answer := object{"@odata.context": "$metadata#users", "value": users(end, from, 50)}
	if from+50 < end {
		answer["@odata.nextLink"] = fmt.Sprint("users?%24skiptoken=", from+50)
	}
	return answer
}

func TestPagesAreFoundHoweverTheyAreLinkedOrCounted(t *testing.T) {
	t.Parallel()
	const grown = 237
	for _, c := range []struct {
		name, query, want string
		atFirst           int
		answer            api
	}{
		{"a relative link", "", `next: "@odata.nextLink"}`, grown, odata},
		{"OData before its second page", "", `next: "@odata.nextLink"}`, 7, odata},
		{"OData cut short by the URL", "?$top=10", `type: offset, param: "$skip"`, grown, odata},
		{"a limit of the whole list", "", "next: next}", grown, func(n int, q url.Values, _ http.Header) any {
			from, n := number(q, "from", 0), min(n, number(q, "limit", n))
			return object{"data": users(n, from, 20), "next": after(n, from+20, fmt.Sprint("./users?from=", from+20))}
		}},
		{"a link that leads nowhere", "", "type: page", grown, func(n int, q url.Values, _ http.Header) any {
			return object{"data": users(n, (number(q, "page", 1)-1)*20, 20), "next": "/internal/users?page=2"}
		}},
		{"an array of links", "", "param: page_no", grown, func(n int, q url.Values, _ http.Header) any {
			return object{"data": users(n, (number(q, "page_no", 1)-1)*20, 20), "links": []object{{"rel": "next", "href": "?page_no=2"}}}
		}},
		{"a page 0 before the default", "", "start: 0", grown, func(n int, q url.Values, _ http.Header) any {
			return users(n, number(q, "page", 1)*20, 20)
		}},
		{"a rare name from 0", "?pageIndex=1", "param: pageIndex, start: 0", grown, func(n int, q url.Values, _ http.Header) any {
			return users(n, number(q, "pageIndex", 0)*20, 20)
		}},
		{"brackets", "", `param: "page[number]"`, grown, func(n int, q url.Values, _ http.Header) any {
			return users(n, (number(q, "page[number]", 1)-1)*20, 20)
		}},
		{"brackets in the URL", "?page[size]=20", `param: "page[offset]"`, grown, func(n int, q url.Values, _ http.Header) any {
			return users(n, number(q, "page[offset]", 0), number(q, "page[size]", 10))
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := c.atFirst
			result := probeAPI(t, c.query, &n, c.answer)
			require.Contains(t, string(result.YAML()), c.want)
			n = grown
			entity, records := readAll(t, result)
			require.Len(t, records, grown, "%s", result.YAML())
			require.Equal(t, loaders.AbsentClear, entity.Absent)
		})
	}
}

func TestPagesThatCannotBeReachedAreTold(t *testing.T) {
	t.Parallel()
	n := 237
	beside := func(key string, value any) api {
		return func(n int, _ url.Values, _ http.Header) any { return object{"data": users(n, 0, 13), key: value} }
	}
	header := func(name, value string) api {
		return func(n int, _ url.Values, h http.Header) any { h.Set(name, value); return users(n, 0, 13) }
	}
	for i, answer := range []api{
		beside("total_pages", 19), beside("isLast", false), beside("numFound", n), beside("next_page", 2), beside("truncated", true),
		header("X-WP-Total", "237"), header("Content-Range", "0-12/237"), header("X-Next-Page", "2"),
		func(n int, q url.Values, _ http.Header) any { return users(n, 0, number(q, "count", 13)) },
	} {
		result := probeAPI(t, "", &n, answer)
		require.True(t, result.FirstPageOnly, i)
		require.Contains(t, string(result.YAML()), "has more than these 13")
	}
	require.False(t, probeAPI(t, "", &n, header("X-RateLimit-Total", "5000")).FirstPageOnly)
}

func TestAListThatOutgrowsItsOnlyPageIsToldByTheSync(t *testing.T) {
	t.Parallel()
	n := 7
	result := probeAPI(t, "", &n, func(n int, _ url.Values, _ http.Header) any {
		return object{"data": users(n, 0, 20), "has_more": n > 20}
	})
	require.False(t, result.FirstPageOnly)
	entity, _ := readAll(t, result)
	n = 21
	page, err := entity.List.Page(t.Context(), loaders.PageRequest{})
	require.NoError(t, err)
	require.NotEmpty(t, page.Missed)
}

func TestAnODataKeyIsQuoted(t *testing.T) {
	t.Parallel()
	base := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/Customers":
			fmt.Fprint(w, `{"@odata.context":"$metadata#Customers","value":[{"ID":"O'Brien"}]}`)
		case "/Customers('O''Brien')":
			fmt.Fprint(w, `{"ID":"O'Brien"}`)
		default:
			http.NotFound(w, r)
		}
	})
	result, err := probe.Probe(t.Context(), probe.Request{URL: base + "/Customers"})
	require.NoError(t, err)
	require.Equal(t, "/Customers('{id:quote}')", result.Get)
	entity, _ := readAll(t, result)
	_, err = entity.Get.Load(t.Context(), []loaders.Target{{ID: "O'Brien"}})
	require.NoError(t, err)
}
