package releases

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

// visit calls a route with an id and a query, and notes its answer.
func (r *tour) visit(t *testing.T, at *server, route, id, query, body string) answer {
	t.Helper()
	request := strings.NewReplacer("{source}", "shop", "{entity}", "users", "{name}", "changed", "{id}", id, "{$}", "").Replace(route)
	if strings.HasPrefix(request, "/") {
		request = "GET " + request
	}
	a := at.call(t, request+query, body)
	if a.status != http.StatusNotFound && a.status != http.StatusMethodNotAllowed {
		r.routes.add("%s", route)
	}
	r.routes.add("%s answers %d %s", route, a.status, a.contentType)
	if a.contentType == "application/json" {
		r.routes.addShape(route+" answer", decode[any](t, a.body))
	}
	return a
}

func (r *tour) callRoutes(t *testing.T, at *server) {
	const source, records = "/v1/sources/{source}", "/v1/sources/{source}/records/{entity}"
	for _, route := range r.releasedRoutes(t) {
		// These need no id, body or state.
		if !strings.Contains(route, "/v1/") {
			r.visit(t, at, route, "", "", "")
		}
	}
	var description record
	require.NoError(t, yaml.Unmarshal([]byte(at.ok(t, "GET /openapi.yaml", "")), &description))
	schema{description, r.routes}.addOpenAPI()

	r.visit(t, at, "GET /v1/outbox", "", "?source=shop", "")
	parked := r.settle(t, 2)
	r.visit(t, at, "POST /v1/outbox/{id}/resolve", parked[0].ID, "", `{"choice": "merged", "values": {"name": "Both"}}`)
	r.visit(t, at, "POST /v1/outbox/{id}/retry", parked[1].ID, "", "")
	r.settle(t, 1)
	r.visit(t, at, "DELETE /v1/outbox/{id}", parked[1].ID, "", "")

	r.visit(t, at, "POST "+records, "", "", `{"name": "Alan"}`)
	r.visit(t, at, "PATCH "+records+"/{id}", "9", "", `{"city": "Bern"}`)
	r.visit(t, at, "DELETE "+records+"/{id}", "12", "", "")
	r.settle(t, 0)

	r.visit(t, at, "POST "+source+"/invalidate", "", "", `{"entity": "users", "ids": [5], "fields": ["bio"]}`)
	r.visit(t, at, "POST "+source+"/webhooks/{name}", "", "", `{"user": 6}`)
	r.visit(t, at, "GET "+records+"/{id}", "5", "?max_age=1h", "")
	r.visit(t, at, "GET "+records+"/{id}", "404", "", "")

	// The answer that starts a run shows as much as the run has got to. Holding its
	// first request, and joining it then, makes that the same each time.
	const teams, firstPage = `{"entity": "teams", "mode": "full"}`, "GET /shop/teams"
	require.Equal(t, "complete", at.runStatus(t, at.sync(t, "shop", ""), "60s"))
	r.api.hold(firstPage)
	run := at.sync(t, "shop", teams)
	r.api.awaitHeld(t, firstPage)
	r.visit(t, at, "POST "+source+"/sync", "", "", teams)
	r.visit(t, at, "POST "+source+"/heal", "", "", `{"entity": "users", "id": 5}`)
	r.visit(t, at, "POST /v1/runs/{id}/cancel", run, "", "")
	r.api.letGo()
	r.visit(t, at, "GET /v1/runs/{id}", at.sync(t, "shop", ""), "?wait=60s", "")
	r.visit(t, at, "GET "+source+"/runs", "", "?limit=1", "")
	r.visit(t, at, "GET "+source+"/status", "", "", "")
	r.visit(t, at, "GET "+source+"/updates", "", "?limit=100", "")
}

// releasedRoutes reads the release's route table, wherever in its tree that is.
func (r *tour) releasedRoutes(t *testing.T) (routes []string) {
	t.Helper()
	table, err := tool(r.release.tree, "grep", "-rh", "--include=*.go", "--exclude=*_test.go", `pattern: "`, ".")
	require.NoError(t, err)
	for _, route := range declared(t, `pattern: "((?:[A-Z]+ )?/[^"]*)"`, table) {
		if !strings.Contains(route, " /dashboard/") { // documented as no stable API
			routes = append(routes, route)
		}
	}
	return routes
}

func (r *tour) assertSawAllRoutes(t *testing.T) {
	for _, route := range r.releasedRoutes(t) {
		assert.True(t, r.routes[route], "the tour has to reach %s", route)
	}
}
