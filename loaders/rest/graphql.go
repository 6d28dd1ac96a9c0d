package rest

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

var (
	operationStart = regexp.MustCompile(`^(\s|#.*\n)*(\{\s*[A-Za-z_.#]|(query|mutation|fragment)\b[^{]*\{)`)
	bareArgument   = regexp.MustCompile(`\w:\s*\[?\{[\w.]+\}`)
)

// isGraphQL tells a GraphQL document from the search text that other APIs take
// under the name "query".
func isGraphQL(query string) bool {
	t := parseTemplate(query)
	return operationStart.MatchString(query) && (len(t) == 0 || t[0].name == "")
}

// graphQLError fails an answer with errors even if it also has data: a field
// that failed is null there, and storing that would clear its column.
func (e *endpoint) graphQLError(resp *httpapi.Response, doc document) error {
	failures := doc.get("errors")
	if !isSet(failures) {
		return nil
	}
	var codes []string
	for _, failure := range failures.Array() {
		codes = append(codes, strings.ToUpper(cmp.Or(failure.Get("extensions.code").String(), failure.Get("type").String())))
	}
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(codes, func(code string) bool { return slices.Contains(wanted, code) })
	}
	message := cmp.Or(failures.Get("0.message").String(), failures.Raw)
	err := fmt.Errorf("%s: HTTP %d with GraphQL errors: %s", resp.Request, resp.Status, e.client.Excerpt([]byte(message)))
	switch {
	case has("RATE_LIMITED", "RATE_LIMIT", "RATELIMITED", "THROTTLED"):
		return fmt.Errorf("%w: %w", err, httpapi.RateLimit(resp))
	case has("UNAUTHENTICATED", "AUTHENTICATION_ERROR"):
		return fmt.Errorf("%w: %w", err, loaders.ErrDenied)
	case has("GRAPHQL_PARSE_FAILED", "GRAPHQL_VALIDATION_FAILED", "BAD_USER_INPUT", "FORBIDDEN"):
		return loaders.Permanent(err)
	case len(codes) == 1 && has("NOT_FOUND") && e.records.within != "" &&
		"data."+strings.Join(texts(failures.Get("0.path")), ".") == e.records.within:
		return fmt.Errorf("%w: %w", err, loaders.ErrNotFound)
	}
	return err
}

func texts(array gjson.Result) []string {
	var out []string
	for _, element := range array.Array() {
		out = append(out, element.String())
	}
	return out
}

// pageInfo returns the path of the pageInfo beside a connection's records.
func (p recordsPath) pageInfo() (string, bool) {
	for _, last := range []string{"nodes", "edges"} {
		if connection, ok := strings.CutSuffix(p.within, "."+last); ok {
			return connection + ".pageInfo", true
		}
	}
	return "", false
}
