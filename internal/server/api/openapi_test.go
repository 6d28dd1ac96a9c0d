package api

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/freshet-sync/freshet/internal/testing/testengine"
)

var pathParameter = regexp.MustCompile(`\{[a-z_]+\}`)

func TestOpenAPIDescribesExactlyTheRoutes(t *testing.T) {
	t.Parallel()
	var file struct {
		Paths      map[string]map[string]any
		Components map[string]map[string]any
	}
	require.NoError(t, yaml.Unmarshal([]byte(openAPI), &file))
	var described, served []string
	for path, item := range file.Paths {
		for method := range item {
			if method != "parameters" {
				described = append(described, strings.ToUpper(method)+" "+path)
			}
		}
	}
	for _, rt := range New(testengine.Open(t, testengine.Config(t)), Full).routes() {
		if strings.Contains(rt.pattern, "/v1/") || rt.access == open {
			served = append(served, rt.pattern)
		}
	}
	require.ElementsMatch(t, served, described)
	for _, ref := range regexp.MustCompile(`"#/components/(\w+)/(\w+)"`).FindAllStringSubmatch(openAPI, -1) {
		require.Contains(t, file.Components[ref[1]], ref[2])
	}
}

func TestTokenGuardsEveryRouteButAFew(t *testing.T) {
	t.Parallel()
	cfg := testengine.Config(t)
	cfg.APIToken = "token"
	s := New(testengine.Open(t, cfg), Full)
	var unguarded []string
	for _, rt := range s.routes() {
		method, path, ok := strings.Cut(strings.TrimSuffix(rt.pattern, "{$}"), " ")
		if !ok {
			method, path = http.MethodGet, method
		}
		answer := httptest.NewRecorder()
		s.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), method, pathParameter.ReplaceAllString(path, "x"), nil))
		if answer.Code != http.StatusUnauthorized {
			unguarded = append(unguarded, rt.pattern)
		}
	}
	require.ElementsMatch(t, []string{
		"GET /healthz", "GET /readyz", "GET /sign-in", "POST /sign-out", "GET /freshet-updates.js", "GET /freshet-updates.d.ts",
	}, unguarded)
}
