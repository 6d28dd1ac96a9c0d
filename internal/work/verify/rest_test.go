package verify_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/work/verify"
)

// The source has no get, a composite id, times without a zone, and an ETag that never changes.
func TestAListOverHTTPIsSampledThroughoutAndRepairedPastItsETag(t *testing.T) {
	t.Parallel()
	const records, size = 1000, 10
	var changedFrom atomic.Int64
	changedFrom.Store(records)
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("ETag", `"ever"`); r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		offset, _ := strconv.Atoi(r.URL.Query().Get("offset"))
		page := []record{}
		for n := offset; n < min(offset+size, records); n++ {
			page = append(page, record{
				"shelf": "é \"" + strconv.Itoa(n%7), "n": n, "at": "2026-03-04T05:06:07", "price": json.Number("1.50"),
				"nested": record{"b": 1, "a": "\x00"}, "changed": int64(n) >= changedFrom.Load(),
			})
		}
		_ = json.NewEncoder(w).Encode(record{"data": page, "total": records})
	}))
	defer source.Close()
	s := &shop{T: t, e: testengine.Open(t, testengine.YAML(t, fmt.Sprintf(`
sources:
  shop:
    base_url: %s
    timezone: America/New_York
    entities:
      users:
        id: [shelf, n]
        fields: {at: timestamp}
        list: {path: /users, records: data, pagination: {type: offset, size_param: limit, size: %d, total: total}}
`, source.URL, size)))}
	testengine.Work(t, s.e)
	testengine.Complete(t, s.e, "shop", engine.Request{})
	require.Equal(t, verify.Counts{Checked: records, Requests: records / size}, s.expect(all).Counts)

	changedFrom.Store(800)
	testengine.Complete(t, s.e, "shop", engine.Request{})
	report := s.wait(s.start(verify.Request{Sample: 30}))
	require.Positive(t, report.Different)
	require.Less(t, report.Requests, int64(30))
	require.EqualValues(t, 200, s.expect(repairAll).Repaired)
}
