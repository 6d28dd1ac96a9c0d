package httpapi

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

func TestAStatusDecidesWhatHappensNext(t *testing.T) {
	t.Parallel()
	for status, want := range map[int]string{
		200: "ok", 304: "permanent", 400: "permanent", 401: "denied", 403: "permanent", 404: "not found", 408: "retry",
		409: "permanent", 410: "not found", 429: "retry", 500: "retry", 501: "permanent", 503: "retry", 524: "retry",
	} {
		_, err := answer(t, &fleet{}, status, `{"current":1}`)
		require.Equal(t, want, class(err), status)
		if status >= 400 {
			var failed *StatusError
			require.ErrorAs(t, err, &failed)
			require.Equal(t, []any{status, `{"current":1}`, true}, []any{failed.Status, string(failed.Body), failed.JSON})
			require.ErrorContains(t, err, fmt.Sprint("GET /things: HTTP ", status))
		}
	}
}

func TestARefusalSaysHowLongToWaitOnTheSourcesClock(t *testing.T) {
	t.Parallel()
	clock := time.Date(2020, 5, 1, 12, 0, 0, 0, time.UTC)
	later := clock.Add(time.Hour)
	for _, c := range []struct {
		status int
		body   string
		header []string
		wait   time.Duration
	}{
		{429, "", []string{"Retry-After", "3600"}, time.Hour},
		{429, "", []string{"Retry-After", "600.5"}, 10 * time.Minute},
		{429, "", []string{"Retry-After", later.Format(http.TimeFormat)}, time.Hour},
		{429, "", []string{"Retry-After", "1e300"}, longestPause},
		{503, "", []string{"Retry-After", "3600"}, time.Hour},
		{403, "", []string{"Retry-After", "3600"}, time.Hour},
		{403, "", []string{"X-RateLimit-Remaining", "0", "X-RateLimit-Reset", fmt.Sprint(later.Unix())}, time.Hour},
		{403, "You have exceeded a secondary rate limit", nil, time.Minute},
		{400, `{"code":"RATELIMITED"}`, []string{
			"X-RateLimit-Requests-Remaining", "0", "X-RateLimit-Requests-Reset", fmt.Sprint(later.UnixMilli()),
		}, time.Hour},
		{429, "", []string{"RateLimit-Remaining", "0", "RateLimit-Reset", "3600"}, time.Hour},
		{429, "", []string{"X-Rate-Limit-Reset", later.Format(time.RFC3339)}, time.Hour},
		{429, "", []string{"RateLimit", "limit=9, remaining=0, reset=3600"}, time.Hour},
		{429, "", []string{"RateLimit", `"day";r=0;t=3600`}, time.Hour},
		{429, "", []string{"RateLimit", `"second";r=9;t=1`, "RateLimit", `"day";t=3600;r=0`}, time.Hour},
		{429, "", []string{"RateLimit", `"day"; r=0; pk=:cHJvamVjdA==:; t=3600, "minute";r=0;t=60`}, time.Hour},
		{429, "", []string{"RateLimit", `"a,b;r=0;t=9000";r=70;t=9000, hour;r=0;t=3600`}, time.Hour},
		{429, "", []string{"RateLimit", "reset=3600, limit=9, remaining=0"}, time.Hour},
		{429, "", []string{"X-RateLimit-Remaining", "1, 0", "X-RateLimit-Reset", "1, 3600"}, time.Hour},
		{429, "", []string{"X-RateLimit-Remaining", "0", "X-RateLimit-Reset", later.Format(http.TimeFormat)}, time.Hour},
		{400, `{"code":"RATELIMITED"}`, []string{
			"X-RateLimit-Requests-Remaining", "1400", "X-RateLimit-Requests-Reset", "7200",
			"X-RateLimit-Complexity-Remaining", "40", "X-RateLimit-Complexity-Reset", fmt.Sprint(later.UnixMilli()),
		}, time.Hour},
		{400, `{"code":"RATELIMITED"}`, []string{
			"X-RateLimit-Complexity-Limit", "250000", "X-RateLimit-Complexity-Remaining", "9000", "X-RateLimit-Complexity-Reset", "3600",
		}, time.Hour},
		{429, "", []string{"X-RateLimit-Remaining-Requests", "0", "X-RateLimit-Reset-Requests", "6m0s"}, 6 * time.Minute},
	} {
		_, err := answer(t, &fleet{}, c.status, c.body, append(c.header, "Date", clock.Format(http.TimeFormat))...)
		var limit *loaders.RateLimitError
		require.ErrorAs(t, err, &limit, c.header)
		require.WithinDuration(t, time.Now().Add(c.wait), limit.Until, 30*time.Second, c.header)
	}
}

func TestARefusalWithoutAUsableTimePausesBrieflyAndSpendsAnAttempt(t *testing.T) {
	t.Parallel()
	for _, header := range [][]string{
		nil, {"Retry-After", "0"}, {"Retry-After", "-5"}, {"Retry-After", "soon"}, {"Retry-After", "NaN"},
		{"X-RateLimit-Remaining", "4000", "X-RateLimit-Reset", "3600"},
	} {
		session := &fleet{}
		_, err := answer(t, session, 429, "", header...)
		require.Equal(t, "retry", class(err), header)
		require.WithinDuration(t, time.Now(), session.paused, 30*time.Second)
	}
}

func TestTheLastRequestOfABudgetSucceedsAndPausesTheSource(t *testing.T) {
	t.Parallel()
	session := &fleet{}
	_, err := answer(t, session, 200, "[]", "X-RateLimit-Remaining", "1", "X-RateLimit-Reset", "3600")
	require.NoError(t, err)
	require.Zero(t, session.paused)
	_, err = answer(t, session, 200, "[]", "X-RateLimit-Remaining", "0", "X-RateLimit-Reset", "3600")
	require.NoError(t, err)
	require.WithinDuration(t, time.Now().Add(time.Hour), session.paused, 30*time.Second)
}

func TestA202IsNoAnswerToAReadUntilItsRetryAfterHasPassed(t *testing.T) {
	t.Parallel()
	session, began := &fleet{}, time.Now()
	_, err := answer(t, session, 202, "{}", "Retry-After", "0.2")
	require.Equal(t, "retry", class(err))
	require.GreaterOrEqual(t, time.Since(began), 200*time.Millisecond)
	require.Zero(t, session.paused)

	url := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusAccepted) })
	_, err = newClient(t, Config{BaseURL: url}).Do(t.Context(), Request{Body: []byte("{}"), AnyBody: true})
	require.NoError(t, err, "a write")
}
