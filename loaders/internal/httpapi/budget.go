package httpapi

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

const (
	// longestPause keeps one garbled header from stopping a source for years.
	longestPause = 24 * time.Hour
	// guessedPause is the first wait for a limit that gives no time. The engine
	// doubles it, and five such waits outlast a limit by the minute.
	guessedPause = 2 * time.Second
)

// budgetHeaders holds the common spellings of a budget's headers, in which *
// stands for Remaining, Limit and Reset. Some count points, of which one request costs many.
var budgetHeaders = []struct {
	pattern string
	points  bool
}{
	{pattern: "X-Ratelimit-*"}, {pattern: "Ratelimit-*"}, {pattern: "X-Rate-Limit-*"},
	{pattern: "X-Ratelimit-Requests-*"}, {pattern: "X-Ratelimit-Endpoint-Requests-*"}, {pattern: "X-Ratelimit-*-Requests"},
	{pattern: "X-Ratelimit-Complexity-*", points: true}, {pattern: "X-Ratelimit-*-Tokens", points: true},
}

// budget is one of the limits that an answer reports on. Its numbers are NaN if unknown.
type budget struct {
	left, limit float64
	points      bool
	reset       time.Time
}

// budgets returns those whose reset lies ahead.
func budgets(header http.Header, now time.Time) (found []budget) {
	add := func(left, limit, reset string, points bool) {
		if until, ok := parseReset(reset, header, now); ok {
			found = append(found, budget{number(left), number(limit), points, until})
		}
	}
	for _, h := range budgetHeaders {
		before, after, _ := strings.Cut(h.pattern, "*")
		get := func(word string) string { return strings.Join(header.Values(before+word+after), ",") }
		reset := cmp.Or(get("Reset-After"), get("Reset"))
		if reset == "" {
			continue
		}
		// Several windows may be listed side by side, though a date has a comma too.
		lefts, limits, resets := strings.Split(get("Remaining"), ","), strings.Split(get("Limit"), ","), strings.Split(reset, ",")
		if len(lefts) != len(resets) {
			lefts, resets = lefts[:1], []string{reset}
		}
		for i := range lefts {
			add(lefts[i], limits[min(i, len(limits)-1)], resets[i], h.points)
		}
	}
	// The IETF drafts have a list, `"day";r=0;t=5`, and had a dictionary, `limit=9, remaining=0, reset=5`.
	dictionary := map[string]string{}
	for _, member := range structuredField(header.Values("Ratelimit")) {
		add(member["r"], "", member["t"], false)
		maps.Copy(dictionary, member)
	}
	add(dictionary["remaining"], dictionary["limit"], dictionary["reset"], false)
	return found
}

func number(text string) float64 {
	if n, err := strconv.ParseFloat(strings.TrimSpace(text), 64); err == nil {
		return n
	}
	return math.NaN()
}

// A key with its value, a string or other bare item, or the comma between two members.
var fieldToken = regexp.MustCompile(`([\w*.-]+)=("(?:[^"\\]|\\.)*"|[^\s,;]*)|"(?:[^"\\]|\\.)*"|[^\s,;"]+|,`)

// structuredField returns the keys and parameters of each member of a list or
// dictionary (RFC 9651), which may be spread over several lines.
func structuredField(lines []string) (members []map[string]string) {
	for _, line := range lines {
		members = append(members, map[string]string{})
		for _, token := range fieldToken.FindAllStringSubmatch(line, -1) {
			if token[0] == "," {
				members = append(members, map[string]string{})
			} else if token[1] != "" {
				members[len(members)-1][strings.ToLower(token[1])] = token[2]
			}
		}
	}
	return members
}

// lastReset returns the latest reset among the budgets that match.
func lastReset(all []budget, match func(budget) bool) (until time.Time, ok bool) {
	for _, b := range all {
		if match(b) && b.reset.After(until) {
			until = b.reset
		}
	}
	return until, !until.IsZero()
}

func (b budget) spent() bool { return b.left < 1 }

// low reports whether so little is left that the budget may have refused a request.
func (b budget) low() bool {
	switch {
	case !math.IsNaN(b.limit) && b.points:
		return b.left <= b.limit/10
	case !math.IsNaN(b.limit):
		return b.left <= b.limit/100
	}
	return b.left <= 5 || b.points
}

// refusedUntil reports whether a failed answer is one of a limit, and says when to come back.
func refusedUntil(resp *Response) (time.Time, bool) {
	limited := isRateLimit(resp)
	if !limited && resp.Status != http.StatusForbidden && resp.Status != http.StatusServiceUnavailable {
		return time.Time{}, false
	}
	return comeBackAt(resp, limited)
}

// comeBackAt reads the end of a refusal. If that is known to be for a rate
// limit, a budget that is not quite spent counts too.
func comeBackAt(resp *Response, limited bool) (time.Time, bool) {
	now := time.Now()
	if until, ok := parseReset(resp.Header.Get("Retry-After"), resp.Header, now); ok {
		return until, true
	}
	all := budgets(resp.Header, now)
	if until, ok := lastReset(all, budget.spent); ok || !limited {
		return until, ok
	}
	if bytes.Contains(resp.Body, []byte("secondary rate limit")) {
		return now.Add(time.Minute), true // what GitHub asks for when it sends no header
	}
	// Where plenty is left, the refusal came from another limit than this one.
	return lastReset(all, func(b budget) bool { return b.low() || math.IsNaN(b.left) })
}

// RateLimit returns the error for an answer that is known to be a rate limit's refusal.
func RateLimit(resp *Response) *loaders.RateLimitError {
	until, ok := comeBackAt(resp, true)
	if !ok {
		until = time.Now().Add(guessedPause)
	}
	return &loaders.RateLimitError{Until: until}
}

// isRateLimit also knows the refusals that come with 403 (GitHub, Google, Salesforce) and
// 400 (Linear).
func isRateLimit(resp *Response) bool {
	switch resp.Status {
	case http.StatusTooManyRequests:
		return true
	case http.StatusForbidden:
		text := bytes.ToLower(resp.Body[:min(len(resp.Body), 2048)])
		return bytes.Contains(text, []byte("rate limit")) || bytes.Contains(text, []byte("ratelimitexceeded")) ||
			bytes.Contains(text, []byte("request_limit_exceeded"))
	case http.StatusBadRequest:
		return bytes.Contains(resp.Body, []byte(`"RATELIMITED"`))
	}
	return false
}

// parseReset reads a wait in seconds or as "1m30s", or a time as an epoch, an
// HTTP date or RFC 3339. A time is on the source's clock, so it counts from the
// answer's Date. It reports false unless the result lies ahead.
func parseReset(value string, header http.Header, now time.Time) (time.Time, bool) {
	if value = strings.TrimSpace(value); value == "" {
		return time.Time{}, false
	}
	sourceNow, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		sourceNow = now
	}
	var wait time.Duration
	if n, err := strconv.ParseFloat(value, 64); err == nil && !math.IsNaN(n) {
		if n > 1e12 {
			n /= 1000
		}
		if n > 1e9 {
			n -= float64(sourceNow.UnixMilli()) / 1000
		}
		wait = time.Duration(min(max(n, 0), longestPause.Seconds()) * float64(time.Second))
	} else if at, err := http.ParseTime(value); err == nil {
		wait = at.Sub(sourceNow)
	} else if at, err := time.Parse(time.RFC3339, value); err == nil {
		wait = at.Sub(sourceNow)
	} else {
		wait, _ = time.ParseDuration(value)
	}
	return now.Add(min(wait, longestPause)), wait > 0
}
