package api_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRunIsStartedJoinedCancelledAndHealed(t *testing.T) {
	t.Parallel()
	s := newShop(t, 5).withWorker()
	release := s.hold("/profile")
	first := s.expect(http.StatusAccepted, "POST /v1/sources/shop/sync", "")
	run := "/v1/runs/" + first.payload("id")
	require.Equal(t, run, first.header.Get("Location"))
	second := s.expect(http.StatusAccepted, "POST /v1/sources/shop/sync", "{}")
	require.Equal(t, first.payload("id"), second.payload("id"))
	require.Equal(t, []string{"false", "true"}, []string{first.payload("joined"), second.payload("joined")})

	s.awaitRequests(3)
	require.Equal(t, "running", s.expect(http.StatusOK, "GET "+run+"?wait=10ms", "").payload("status"))
	for range 2 {
		require.Equal(t, "cancelled", s.expect(http.StatusOK, "POST "+run+"/cancel", "").payload("status"))
	}
	release()

	heal := s.expect(http.StatusAccepted, "POST /v1/sources/shop/heal", `{"entity": "users"}`).payload("id")
	require.Equal(t, "complete", s.expect(http.StatusOK, "GET /v1/runs/"+heal+"?wait=1m", "").payload("status"))
	require.Equal(t, "v0 v0 v0 v0", s.row(5))
	require.Equal(t, `["heal","sync"]`, s.expect(http.StatusOK, "GET /v1/sources/shop/runs", "").payload("runs.#.kind"))
}
