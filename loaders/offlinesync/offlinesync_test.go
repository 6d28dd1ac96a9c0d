package offlinesync_test

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/offlinesync"
)

// These tests are of the wire. Those of internal/changes/outbox run whole syncs on it.

type received struct {
	line, body string
	header     http.Header
}

// answering returns the entity "notes" of a server that has one answer for
// everything, and the requests that it gets.
func answering(t *testing.T, status int, body string) (*loaders.Entity, <-chan received) {
	t.Helper()
	requests := make(chan received, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sent, _ := io.ReadAll(r.Body)
		r.URL.RawQuery = r.URL.Query().Encode()
		requests <- received{r.Method + " " + r.URL.String(), string(sent), r.Header}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}))
	t.Cleanup(server.Close)
	config := offlinesync.Config{BaseURL: server.URL, PageSize: 2, BatchSize: 10, Entities: []offlinesync.Entity{{Name: "notes", Kind: "note"}}}
	source, err := config.Source("app")
	require.NoError(t, err)
	return source.Entity("notes"), requests
}

func TestPagingEndsOnAnEmptyPageOrAShortOneWithoutAToken(t *testing.T) {
	t.Parallel()
	const a, b = `{"id":"a","updatedAt":"2024-01-01T00:00:00.000001Z"}`, `{"uuid":"b","updated_at":"2024-01-02T00:00:00+02:00"}`
	const afterA = "GET /note?afterId=a&includeDeleted=true&limit=2"
	for body, next := range map[string]string{
		`{"items":[],"nextPageToken":"t"}`:             "",
		`{"items":[` + a + `],"nextPageToken":null}`:   "",
		`{"items":[` + a + `],"nextPageToken":"t&="}`:  afterA + "&pageToken=t%26%3D&updatedSince=2024-01-01T00%3A00%3A00.000001Z",
		`{"items":[` + a + `,{"title":"has no key"}]}`: afterA + "&updatedSince=2024-01-01T00%3A00%3A00.000001Z",
		`{"items":[` + a + `,` + b + `]}`:              "GET /note?afterId=b&includeDeleted=true&limit=2&updatedSince=2024-01-02T00%3A00%3A00%2B02%3A00",
	} {
		notes, requests := answering(t, http.StatusOK, body)
		page, err := notes.List.Page(t.Context(), loaders.PageRequest{})
		require.NoError(t, err)
		require.Equal(t, "GET /note?includeDeleted=true&limit=2&updatedSince=1970-01-01T00%3A00%3A00.000Z", (<-requests).line)
		if require.Equal(t, next == "", page.Next == "", body); next != "" {
			_, err = notes.List.Page(t.Context(), loaders.PageRequest{Cursor: page.Next})
			require.NoError(t, err)
			require.Equal(t, next, (<-requests).line)
		}
	}
}

func TestAnItemsIDMayBeUnderAnyOfThreeKeys(t *testing.T) {
	t.Parallel()
	notes, _ := answering(t, http.StatusOK, `{"items":[{"id":1,"uuid":"x"},{"ID":2},{"uuid":"c"},{"id":null,"uuid":"d"}]}`)
	page, err := notes.List.Page(t.Context(), loaders.PageRequest{})
	require.NoError(t, err)
	records, err := json.Marshal(page.Records)
	require.NoError(t, err)
	require.JSONEq(t, `[{"id":1,"uuid":"x"},{"id":2,"ID":2},{"id":"c","uuid":"c"},{"id":"d","uuid":"d"}]`, string(records))
}

func TestAnAnswerOfAnotherProtocolIsNoEmptyPage(t *testing.T) {
	t.Parallel()
	notes, _ := answering(t, http.StatusOK, `[{"id":1}]`)
	_, err := notes.List.Page(t.Context(), loaders.PageRequest{})
	require.ErrorIs(t, err, loaders.ErrPermanent)
	require.ErrorContains(t, err, `no array "items"`)
}

const base = `"2024-01-02T03:04:05.123456789+02:00"`

func operation(kind loaders.OperationKind, id, record string) loaders.Operation {
	op := loaders.Operation{Kind: kind, Target: loaders.Target{ID: id}, IdempotencyKey: "key-" + id, Record: []byte(record)}
	if kind != loaders.Create {
		op.Version = []byte(base)
	}
	return op
}

func TestEachOperationIsTheProtocolsRequest(t *testing.T) {
	t.Parallel()
	notes, requests := answering(t, http.StatusOK, `{"uuid":"u","n":2}`)
	for _, tc := range []struct {
		op                loaders.Operation
		force, line, body string
	}{
		{op: operation(loaders.Create, "", `{"n":1}`), line: "POST /note", body: `{"n":1}`},
		{op: operation(loaders.Create, "a/b", `{"id":"a/b"}`), line: "PUT /note/a%2Fb", body: `{"id":"a/b"}`},
		{op: operation(loaders.Update, "u", `{"id":"u","uuid":"u"}`), line: "PUT /note/u", body: `{"_baseUpdatedAt":` + base + `,"uuid":"u"}`},
		{op: operation(loaders.Update, "u", `{"n":12345678901234567890}`), force: "X-Force-Update", line: "PUT /note/u", body: `{"n":12345678901234567890}`},
		{op: operation(loaders.Delete, "u", ""), line: "DELETE /note/u?_baseUpdatedAt=2024-01-02T03%3A04%3A05.123456789%2B02%3A00"},
		{op: operation(loaders.Delete, "u", ""), force: "X-Force-Delete", line: "DELETE /note/u"},
	} {
		tc.op.Force = tc.force != ""
		receipt, err := notes.Write.Update(t.Context(), tc.op)
		require.NoError(t, err)
		require.JSONEq(t, `{"id":"u","uuid":"u","n":2}`, string(receipt.Record))
		got := <-requests
		require.Equal(t, []string{tc.line, tc.body}, []string{got.line, got.body})
		require.Equal(t, tc.op.IdempotencyKey, got.header.Get("X-Idempotency-Key"))
		for _, name := range []string{"X-Force-Update", "X-Force-Delete"} {
			require.Equal(t, name == tc.force, got.header.Get(name) == "true", name)
		}
	}
}

func TestAConflictsRecordIsCurrentOrServerDataOrTheBody(t *testing.T) {
	t.Parallel()
	const record = `{"id":"a","updatedAt":"T1"}`
	for body, want := range map[string][2]string{
		`{"current":` + record + `,"serverData":{"id":"b"},"serverTimestamp":"T2"}`: {record, `"T2"`},
		`{"current":null,"serverData":` + record + `}`:                              {record, ""},
		record: {record, ""},
		`{"id":"a","error":"conflict","serverTimestamp":"T2"}`: {"", `"T2"`},
		`<h1>Conflict</h1>`: {"", ""},
	} {
		notes, _ := answering(t, http.StatusConflict, body)
		_, err := notes.Write.Update(t.Context(), operation(loaders.Update, "a", `{}`))
		conflict, ok := errors.AsType[*loaders.ConflictError](err)
		require.True(t, ok, err)
		require.Equal(t, want, [2]string{string(conflict.Record), string(conflict.Version)}, body)
	}
}

func TestEachOperationOfABatchHasItsOwnResult(t *testing.T) {
	t.Parallel()
	notes, requests := answering(t, http.StatusOK, `{"results":[
		{"opId":"key-b","statusCode":404},
		{"opId":"key-a","data":{"id":"a","n":2}},
		{"opId":"key-c","statusCode":409,"error":{"current":{"id":"c"}}},
		{"opId":"key-d","statusCode":422,"error":"too long"},
		{"opId":"key-e","statusCode":503}]}`)
	ops := []loaders.Operation{operation(loaders.Update, "a", `{"n":1}`), operation(loaders.Delete, "b", "")}
	for _, id := range []string{"c", "d", "e", "f"} {
		ops = append(ops, operation(loaders.Create, id, `{}`))
	}
	receipts, err := notes.Write.Batch(t.Context(), ops)
	require.NoError(t, err)
	got := <-requests
	require.Equal(t, "POST /batch", got.line)
	var sent struct{ Ops []json.RawMessage }
	require.NoError(t, json.Unmarshal([]byte(got.body), &sent))
	require.JSONEq(t, `{"opId":"key-a","kind":"note","id":"a","type":"upsert","payload":{"n":1},"baseUpdatedAt":`+base+`}`, string(sent.Ops[0]))
	require.JSONEq(t, `{"opId":"key-b","kind":"note","id":"b","type":"delete","baseUpdatedAt":`+base+`}`, string(sent.Ops[1]))

	require.Equal(t, loaders.Receipt{Record: []byte(`{"id":"a","n":2}`)}, receipts[0])
	require.ErrorIs(t, receipts[1].Err, loaders.ErrNotFound)
	conflict, ok := errors.AsType[*loaders.ConflictError](receipts[2].Err)
	require.True(t, ok)
	require.JSONEq(t, `{"id":"c"}`, string(conflict.Record))
	require.ErrorIs(t, receipts[3].Err, loaders.ErrPermanent)
	require.ErrorContains(t, receipts[3].Err, "too long")
	for _, passing := range receipts[4:] {
		require.Error(t, passing.Err)
		require.NotErrorIs(t, passing.Err, loaders.ErrPermanent)
	}
}

func TestAnEntityOverridesItsSourceAndMistakesAreNamed(t *testing.T) {
	t.Parallel()
	valid := func() offlinesync.Config {
		return offlinesync.Config{BaseURL: "http://127.0.0.1", TTL: time.Hour, Conflict: loaders.Manual, Entities: []offlinesync.Entity{
			{Name: "a"}, {Name: "b", TTL: new(time.Minute), Write: offlinesync.Write{Conflict: loaders.Merge}}, {Name: "c", ReadOnly: true},
		}}
	}
	source, err := valid().Source("app")
	require.NoError(t, err)
	a, b := source.Entity("a"), source.Entity("b")
	require.Equal(t, []any{loaders.Manual, time.Hour, loaders.Merge, time.Minute}, []any{a.Write.Conflict, a.List.TTL, b.Write.Conflict, b.List.TTL})
	require.Nil(t, a.Write.Batch)
	require.Nil(t, source.Entity("c").Write)

	for want, spoil := range map[string]func(*offlinesync.Config){
		"page_size":      func(c *offlinesync.Config) { c.PageSize = -1 },
		"batch_size":     func(c *offlinesync.Config) { c.BatchSize = -1 },
		"base_url":       func(c *offlinesync.Config) { c.BaseURL = "" },
		"write.conflict": func(c *offlinesync.Config) { c.Entities[0].Write.Conflict = "mine" },
	} {
		config := valid()
		spoil(&config)
		_, err := config.Source("app")
		require.ErrorContains(t, err, want)
	}
}
