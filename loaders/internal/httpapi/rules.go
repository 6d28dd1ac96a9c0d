package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/jq"
)

// Rule says what an answer means, where its status alone would mislead.
type Rule struct {
	// Status holds the HTTP statuses that the rule is for. Empty means all but redirects.
	Status []int `yaml:"status"`
	// When is a jq condition on the answer's body, which may also use $status and $headers.
	When string `yaml:"when"`
	// Then is empty (there are no records or values), gone (as a 404), retry,
	// wait (as a rate limit), fail, denied (as a 401) or accept (as a 200).
	Then Outcome `yaml:"then" required:"true" enum:"empty,gone,retry,wait,fail,denied,accept"`
}

// Outcome is what a Rule makes of an answer.
type Outcome string

// The outcomes. The first three say something about records, and the others that the request failed.
const (
	Accept Outcome = "accept"
	Empty  Outcome = "empty"
	Gone   Outcome = "gone"
	Retry  Outcome = "retry"
	Wait   Outcome = "wait"
	Fail   Outcome = "fail"
	Denied Outcome = "denied"
)

// Settles reports whether the outcome takes an answer for the truth about its records.
func (o Outcome) Settles() bool { return o == Accept || o == Empty || o == Gone }

// Rules are compiled rules, of which the first that matches decides.
type Rules []rule

type rule struct {
	Rule
	when *jq.Program
}

// CompileRules reports a mistake as a *loaders.DefinitionError under the given path.
func CompileRules(config []Rule, path ...string) (Rules, error) {
	rules := make(Rules, len(config))
	for i, r := range config {
		at := func(key string) []string { return slices.Concat(path, []string{strconv.Itoa(i), key}) }
		switch {
		case !r.Then.Settles() && !slices.Contains([]Outcome{Retry, Wait, Fail, Denied}, r.Then):
			return nil, mistake("must be empty, gone, retry, wait, fail, denied or accept", at("then")...)
		case len(r.Status) == 0 && strings.TrimSpace(r.When) == "":
			return nil, mistake("is missing, so the rule would match every answer; give status, when, or both", at("status")...)
		case slices.ContainsFunc(r.Status, func(s int) bool { return s < 200 || s > 599 || s == http.StatusNotModified }):
			return nil, mistake("must hold HTTP statuses from 200 to 599, other than 304", at("status")...)
		}
		if rules[i].Rule = r; strings.TrimSpace(r.When) != "" {
			var err error
			if rules[i].when, err = jq.Compile(r.When, "$status", "$headers"); err != nil {
				return nil, mistake(fmt.Sprintf("is not a jq condition such as '.ok == false': %v", err), at("when")...)
			}
		}
	}
	return rules, nil
}

// Without returns the rules but for those with one of the outcomes.
func (rules Rules) Without(outcomes ...Outcome) Rules {
	return slices.DeleteFunc(slices.Clone(rules), func(r rule) bool { return slices.Contains(outcomes, r.Then) })
}

// judge returns the outcome of the first rule that matches, or "". whole says
// that the body could be read.
func (c *Client) judge(ctx context.Context, rules Rules, resp *Response, whole bool) (Outcome, error) {
	if len(rules) == 0 {
		return "", nil
	}
	input := sync.OnceValues(func() (body any, headers map[string]any) { return jqInput(resp) })
	for _, r := range rules {
		if !slices.Contains(r.Status, resp.Status) && (len(r.Status) > 0 || resp.Status/100 == 3) {
			continue
		}
		if r.Then.Settles() && (!whole || r.when == nil && c.isAboutTheCaller(resp)) {
			continue
		}
		if r.when == nil {
			return r.Then, nil
		}
		body, headers := input()
		if holds, err := r.when.Holds(ctx, body, resp.Status, headers); err != nil {
			return "", cmp.Or(ctx.Err(), loaders.Permanent(fmt.Errorf("%s: %w; check when under responses", resp.Request, err)))
		} else if holds {
			return r.Then, nil
		}
	}
	return "", nil
}

// isAboutTheCaller reports whether a 400, 401 or 403 plainly says nothing about
// the record. A rule for that status must not delete rows over a rate limit.
func (c *Client) isAboutTheCaller(resp *Response) bool {
	switch resp.Status {
	case http.StatusBadRequest:
		return isRateLimit(resp)
	case http.StatusUnauthorized, http.StatusForbidden:
		_, limited := refusedUntil(resp)
		return limited || isRateLimit(resp) || !sameOrigin(resp.url, c.base)
	}
	return false
}

// jqInput returns a body as its JSON value, as a string if it is other text, or as nil if it is empty.
func jqInput(resp *Response) (body any, headers map[string]any) {
	headers = make(map[string]any, len(resp.Header))
	for name, values := range resp.Header {
		headers[strings.ToLower(name)] = strings.Join(values, ", ")
	}
	if scan(resp.Body, nil) == nil {
		body, _ = jq.Decode(resp.Body) // it is valid
	} else if len(bytes.TrimSpace(resp.Body)) > 0 {
		body = string(resp.Body)
	}
	return body, headers
}

// ruledError returns the error for an answer that a rule has found to be a failure.
func (c *Client) ruledError(ctx context.Context, resp *Response) error {
	advice := fmt.Sprintf("responses takes that for %q", resp.Outcome)
	switch resp.Outcome {
	case Gone:
		return c.refusal(resp, loaders.ErrNotFound, advice)
	case Retry:
		return askAgain(ctx, resp, c.refusal(resp, nil, advice))
	case Wait:
		return c.refusal(resp, RateLimit(resp), advice)
	case Denied:
		return c.refusal(resp, loaders.ErrDenied, advice+"; check the source's auth")
	default:
		return c.refusal(resp, loaders.ErrPermanent, advice)
	}
}
