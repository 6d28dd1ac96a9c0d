package api_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestVerificationIsStartedReadListedAndCancelled(t *testing.T) {
	t.Parallel()
	s := newShop(t, 12).synced().withWorker()
	const start = "POST /v1/sources/shop/verify"
	for _, body := range []string{`{"sample": 0}`, `{"sample": 5, "all": true}`, `{"repiar": true}`} {
		s.expect(http.StatusBadRequest, start, body)
	}
	s.expect(http.StatusBadRequest, start+"?all=true", "")
	s.expect(http.StatusNotFound, start, `{"entity": "nope"}`)
	s.expect(http.StatusNotFound, "GET /v1/verifications/nope", "")
	s.expect(http.StatusNotFound, "POST /v1/verifications/shop/cancel", "")

	s.change(3)
	found := s.expect(http.StatusOK, "GET "+s.expect(http.StatusAccepted, start, `{"all": true}`).header.Get("Location")+"?wait=1m", "")
	require.Equal(t, `["different",12,1,0,0]`, found.payload("[status,checked,different,missing,extra]"), found.body)
	status := s.expect(http.StatusOK, "GET /v1/sources/shop/status", "")
	require.Equal(t, []string{"1", "[]"}, []string{status.payload("verified.0.behind"), status.payload("entities.0.doubts")})

	release := s.hold("/profile")
	defer release()
	id := s.expect(http.StatusAccepted, start, "").payload("id")
	require.Equal(t, `["`+id+`",true]`, s.expect(http.StatusAccepted, start, "{}").payload("[id,joined]"))
	require.Equal(t, "incomplete", s.expect(http.StatusOK, "POST /v1/verifications/"+id+"/cancel", "").payload("status"))
	require.Equal(t, `["incomplete","different"]`, s.expect(http.StatusOK, "GET /v1/sources/shop/verifications", "").payload("verifications.#.status"))
}
