package rest

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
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
	// passingFailure matches the codes and messages of failures that are the server's own.
	passingFailure = regexp.MustCompile(`(?i)internal|unavailable|time.?out|timed out|deadlock|try again|went wrong|unexpected error|rate.?limit|too many requests`)
	// invalidRequest matches how the reference implementation words a request that it will not run.
	invalidRequest = regexp.MustCompile(`^(Variable "\$|Syntax Error|Cannot query field|Unknown (argument|type))`)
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

// mutationError makes a rejection of a mutation's failure, unless that looks like
// passing. Many servers give no code, and the same values would be refused for ever.
func (e *endpoint) mutationError(resp *httpapi.Response, doc document, err error) error {
	if status, ok := errors.AsType[*httpapi.StatusError](err); ok {
		// Some servers answer a variable of the wrong type with 500.
		if status.Status == http.StatusInternalServerError && invalidRequest.MatchString(gjson.GetBytes(status.Body, "errors.0.message").Str) {
			return permanentf("%s", err)
		}
		return err
	}
	if err == nil {
		for _, payload := range doc.get("data").Map() {
			if refusals := payload.Get("userErrors"); isSet(refusals) {
				return permanentf("%s: the mutation was refused: %s", resp.Request, e.client.Excerpt([]byte(refusals.Raw)))
			}
		}
		return nil
	}
	_, limited := errors.AsType[*loaders.RateLimitError](err)
	if resp == nil || limited || errors.Is(err, loaders.ErrDenied) || errors.Is(err, loaders.ErrNotFound) {
		return err
	}
	first := doc.get("errors.0")
	message := first.Get("message").Str
	if !invalidRequest.MatchString(message) && passingFailure.MatchString(first.Get("extensions.code").String()+" "+first.Get("type").Str+" "+message) {
		return err
	}
	return loaders.Permanent(err)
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
