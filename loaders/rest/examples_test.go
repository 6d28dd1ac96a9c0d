package rest_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func readFile(t *testing.T, path ...string) string {
	data, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(data)
}

// openExample runs an example against a server on loopback, with its webhooks
// switched on and "value" for every other variable.
func openExample(t *testing.T, name, url string) *mirror {
	file, webhooks, _ := strings.Cut(readFile(t, testenv.Root(t), "examples", name, "freshet.yaml"), "    # webhooks:")
	file += "    webhooks:" + strings.ReplaceAll(webhooks, "    # ", "    ")
	file = regexp.MustCompile(`\$\{\w+_API_URL:-[^}]*\}`).ReplaceAllString(file, url)
	file = regexp.MustCompile(`\$\{\w+\}`).ReplaceAllString(file, "value")
	require.NotContains(t, file, "https://")
	return openMirror(t, file)
}

// requireRecords checks that a table has these records and no others, each key
// in the column that the catalog names and with the very same value.
func (m *mirror) requireRecords(table, id, records string) {
	m.t.Helper()
	m.has(gjson.Get(records, "#").Raw, `SELECT count(*) FROM `+m.source+`.`+table)
	differing := testengine.Value[[]string](m.t, m.Engine, fmt.Sprintf(`
		SELECT array_agg(concat(record ->> '%[3]s', ': ', key))
		FROM jsonb_array_elements($1::text::jsonb) records(record)
		CROSS JOIN jsonb_each(record)
		LEFT JOIN %[1]s.%[2]s stored ON stored.%[3]s::text = record ->> '%[3]s'
		LEFT JOIN (freshet.fields f JOIN freshet.entities e ON e.id = f.entity_id AND e.name = '%[2]s') ON f.name = key
		WHERE coalesce(to_jsonb(stored) -> f.column_name, 'null') <>
		      CASE WHEN f.type = 'timestamp' AND value <> 'null' THEN to_jsonb((value #>> '{}')::timestamptz) ELSE value END`,
		m.source, table, id), records)
	require.Empty(m.t, differing)
}

func TestEveryCountryAndValueArrivesFromJSONServer(t *testing.T) {
	t.Parallel()
	countries := readFile(t, testenv.NPM(t, "world-countries@5.1.0"), "node_modules/world-countries/countries.json")
	file := filepath.Join(t.TempDir(), "db.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"countries":`+countries+`}`), 0o600))
	m := newMirror(t, testenv.JSONServer(t, file), `entities: {
		by_page: {id: cca3, list: {path: /countries, pagination: {type: page, param: _page, size_param: _limit, size: 40}}},
		by_offset: {id: cca3, list: {path: /countries, pagination: {type: offset, param: _start, size_param: _limit, size: 40}}},
		by_link: {id: cca3, list: {path: "/countries?_page=1", pagination: {type: link, size_param: _limit, size: 40}}},
		by_keyset: {id: cca3, list: {path: "/countries?_sort=cca3", pagination: {type: keyset, param: cca3_gte, size_param: _limit, size: 40}}},
		whole: {id: cca3, list: /countries, get: "/countries?cca3={id}"}}`)
	run := m.sync()
	require.EqualValues(t, 5*250, run.Inserted)
	require.EqualValues(t, 4*7+1, run.Requests)
	for _, table := range []string{"by_page", "by_offset", "by_link", "by_keyset", "whole"} {
		m.requireRecords(table, "cca3", countries)
	}

	run = m.sync()
	require.Zero(t, run.Inserted+run.Updated+run.Deleted)
	require.EqualValues(t, 1, m.sync(engine.Request{Entity: "whole", ID: "CIV"}).Unchanged)
}

func TestTheGitHubExampleMirrorsRecordedAnswers(t *testing.T) {
	t.Parallel()
	scenarios := filepath.Join(testenv.NPM(t, "@octokit/fixtures@23.1.2"), "node_modules/@octokit/fixtures/scenarios/api.github.com")
	issues := gjson.Parse(readFile(t, scenarios, "paginate-issues/normalized-fixture.json"))
	labels := gjson.Get(readFile(t, scenarios, "labels/normalized-fixture.json"), "0")
	// The recordings were made of two repositories, with three issues to a page.
	recorded := map[string]gjson.Result{"/repos/value/issues": issues.Get("0"), "/repos/value/labels": labels}
	for _, page := range issues.Array()[1:] {
		recorded[page.Get("path").Str] = page
	}
	const comments = `[{"id":7,"body":"Thanks","user":{"login":"a-user"},"updated_at":"2017-10-10T16:00:00Z"}]`

	a := newAPI(t)
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			assert.Equal(t, "Bearer value 2022-11-28", r.Header.Get("Authorization")+" "+r.Header.Get("X-GitHub-Api-Version"))
			answer, ok := recorded[r.RequestURI]
			if !ok {
				answer, ok = recorded[r.URL.Path]
			}
			answer.Get("headers").ForEach(func(name, value gjson.Result) bool {
				if name.Str != "content-length" {
					w.Header().Set(name.Str, strings.ReplaceAll(value.String(), "https://api.github.com", a.url))
				}
				return true
			})
			switch {
			case r.URL.Path == "/repos/value/issues/comments":
				fmt.Fprint(w, comments)
			case !ok:
				t.Errorf("nothing is recorded for %s", r.RequestURI)
			case r.Header.Get("If-None-Match") == w.Header().Get("ETag"):
				w.WriteHeader(http.StatusNotModified)
			default:
				fmt.Fprint(w, answer.Get("response").Raw)
			}
			return true
		}
	})
	m := openExample(t, "github", a.url)
	require.EqualValues(t, 5+1+1, m.sync().Requests)
	m.requireRecords("issues", "number", issues.Get("#.response|@flatten").Raw)
	m.requireRecords("labels", "id", labels.Get("response").Raw)
	m.requireRecords("comments", "id", comments)
	m.has("octokit-fixture-user-a,13", `SELECT author, count(*) FROM github.issues GROUP BY 1`)
	require.Zero(t, m.sync().Requests)

	a.taken()
	require.EqualValues(t, 13+9+1, m.sync(fullSync).Unchanged)
	require.Equal(t, 6, strings.Count(strings.Join(a.taken(), " "), "304 /"))
}

func TestTheStripeExampleMirrorsAStandIn(t *testing.T) {
	t.Parallel()
	objects := map[string][]string{
		"products":      {`{"id":"prod_1","created":1700000000,"updated":1700000060,"metadata":{}}`},
		"subscriptions": {`{"id":"sub_1","created":1700000000,"customer":"cus_1","status":"canceled","canceled_at":1700000060}`},
		"invoices":      {`{"id":"in_1","created":1700000000,"customer":"cus_gone","total":1200,"due_date":null}`},
	}
	for i := 250; i > 0; i-- {
		objects["customers"] = append(objects["customers"], fmt.Sprintf(`{"id":"cus_%d","created":%d,"balance":0}`, i, 1700000000+i))
	}
	m := openExample(t, "stripe", serve(t, func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "Bearer value", r.Header.Get("Authorization"))
		if r.URL.Path == "/v1/customers/cus_gone" {
			fmt.Fprint(w, `{"id":"cus_gone","object":"customer","deleted":true}`)
			return
		}
		assert.Equal(t, "100", r.FormValue("limit"), r.RequestURI)
		list := slices.DeleteFunc(slices.Clone(objects[strings.TrimPrefix(r.URL.Path, "/v1/")]), func(object string) bool {
			return gjson.Get(object, "status").Str == "canceled" && r.FormValue("status") != "all"
		})
		list = list[1+slices.IndexFunc(list, func(object string) bool { return gjson.Get(object, "id").Str == r.FormValue("starting_after") }):]
		fmt.Fprintf(w, `{"object":"list","has_more":%t,"data":[%s]}`, len(list) > 100, strings.Join(list[:min(len(list), 100)], ","))
	}))
	require.EqualValues(t, 3+3+1, m.sync().Requests)
	m.has("250,1700000250", `SELECT count(*), extract(epoch FROM max(created))::int FROM stripe.customers WHERE _deleted_at IS NULL`)
	m.has("cus_1,00:01:00", `SELECT customer, canceled_at - created FROM stripe.subscriptions`)
	m.has("1200,1", `SELECT total, (SELECT count(*) FROM stripe.products) FROM stripe.invoices`)
	require.Zero(t, m.sync().Requests)
}

func TestTheLinearExampleMirrorsAStandIn(t *testing.T) {
	t.Parallel()
	issue := func(n int, day string, trashed bool) string {
		return fmt.Sprintf(`{"id":"i%d","title":"Issue","dueDate":"2024-06-01","trashed":%t,"updatedAt":"2024-01-%sT00:00:00.000Z",`+
			`"state":{"name":"Todo"},"team":{"id":"t1"},"assignee":null}`, n, trashed, day)
	}
	var mu sync.Mutex
	issues := []string{issue(0, "02", false)}
	for n := 1; n < 130; n++ {
		issues = append(issues, issue(n, "01", false))
	}
	m := openExample(t, "linear", serve(t, func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		assert.Equal(t, "POST /graphql value", r.Method+" "+r.RequestURI+" "+r.Header.Get("Authorization"))
		body, _ := io.ReadAll(r.Body)
		query, variables := gjson.GetBytes(body, "query").Str, gjson.GetBytes(body, "variables")
		for name := range variables.Map() {
			assert.Contains(t, query, "$"+name+":")
		}
		connection, nodes := "teams", []string{`{"id":"t1","key":"ENG"}`}
		if strings.Contains(query, "issues(") {
			connection, nodes = "issues", slices.DeleteFunc(slices.Clone(issues), func(node string) bool {
				ids := variables.Get("filter.id.in")
				return gjson.Get(node, "updatedAt").Str < variables.Get("filter.updatedAt.gte").Str ||
					ids.Exists() && !strings.Contains(ids.Raw, gjson.Get(node, "id").Raw)
			})
		}
		start := variables.Get("after").Int()
		end := min(start+variables.Get("first").Int(), int64(len(nodes)))
		fmt.Fprintf(w, `{"data":{%q:{"nodes":[%s],"pageInfo":{"hasNextPage":%t,"endCursor":"%d"}}}}`,
			connection, strings.Join(nodes[start:end], ","), end < int64(len(nodes)), end)
	}))
	require.EqualValues(t, 1+2, m.sync().Requests)
	m.has("ENG,Todo,2024-06-01,130", `
		SELECT key, state_name, due_date, count(*) FROM linear.issues JOIN linear.teams t ON t.id = team_id GROUP BY 1, 2, 3`)

	mu.Lock()
	issues = append(issues[:128], issue(128, "03", true))
	mu.Unlock()
	m.exec(`UPDATE freshet.lists SET passed_at = passed_at - interval '6 minutes'`)
	m.exec(`UPDATE freshet.refs SET listed_at = listed_at - interval '6 minutes'`)
	require.EqualValues(t, 1, m.sync().Requests)
	m.has("i128", `SELECT id FROM linear.issues WHERE _deleted_at IS NOT NULL`)
	m.sync(fullSync)
	m.has("i128 i129", `SELECT id FROM linear.issues WHERE _deleted_at IS NOT NULL ORDER BY id`)
}
