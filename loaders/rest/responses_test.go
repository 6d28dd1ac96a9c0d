package rest_test

import (
	"errors"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/loaders"
)

func answering(t *testing.T, status int, body string) string {
	return serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/login")
		w.Header().Set("X-Reason", "locked")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	})
}

// class names what the engine will do about an error.
func class(err error) string {
	if _, limited := errors.AsType[*loaders.RateLimitError](err); limited {
		return "wait"
	}
	for name, kind := range map[string]error{"gone": loaders.ErrNotFound, "denied": loaders.ErrDenied, "fail": loaders.ErrPermanent} {
		if errors.Is(err, kind) {
			return name
		}
	}
	return map[bool]string{true: "ok", false: "retry"}[err == nil]
}

func TestTheFirstRuleThatMatchesDecidesWhatAnAnswerMeans(t *testing.T) {
	t.Parallel()
	const source = `responses: [{status: [409], then: denied}, {status: 422, then: empty}, {when: '.ok == false', then: fail}], `
	for _, c := range []struct {
		own        string
		status     int
		body, want string
	}{
		{``, 409, ``, "denied"},
		{`{status: [409], then: retry}, {status: [409], then: fail}`, 409, ``, "retry"},
		{``, 200, `{"id":1,"ok":false}`, "fail"},
		{``, 200, `[{"id":1}]`, "ok"},
		{``, 422, ``, "fail"},
		{`{status: [404], then: fail}`, 404, ``, "fail"},
		{`{status: [401, 403], then: gone}`, 401, ``, "gone"},
		{`{status: [401, 403], then: gone}`, 403, `{"message":"API rate limit exceeded"}`, "retry"},
		{`{status: [200], when: '.error == "slow"', then: wait}`, 200, `{"error":"slow"}`, "wait"},
		{`{status: [200], when: '.error == "slow"', then: wait}`, 200, `{"id":1}`, "ok"},
		{`{when: 'test("Sign in")', then: denied}`, 200, `<html>Sign in`, "denied"},
		{`{when: '$status == 400 and $headers["x-reason"] == "locked"', then: retry}`, 400, ``, "retry"},
		{`{status: [302], then: denied}`, 302, ``, "denied"},
		{``, 202, `{"id":1}`, "retry"},
		{`{status: [202], then: accept}`, 202, `{"id":1}`, "ok"},
	} {
		file := sourceYAML(answering(t, c.status, c.body), source+`entities: {items: {get: {path: "/{id}", responses: [`+c.own+`]}}}`)
		_, err := parse(t, file).Sources[0].Entities[0].Get.Load(t.Context(), targets("1"))
		require.Equal(t, c.want, class(err), "%v: %v", c, err)
	}
}

func TestEmptyMeansNoRecordsAndNoValues(t *testing.T) {
	t.Parallel()
	empty := false
	a := scripted(t, func(_ int, r *http.Request) (int, string) {
		switch {
		case r.RequestURI == "/items?offset=0":
			return 200, `[{"id":1}]`
		case empty || r.URL.Path == "/items":
			return 409, "Git Repository is empty."
		case r.URL.Path == "/parts/1":
			return 200, `[{"id":9}]`
		}
		return 200, `{"a":{"b":1,"c":2},"d":3}`
	})
	m := newMirror(t, a.url, `responses: [{status: [409], then: empty}], entities: {parts: {}, items: {list: {path: /items, pagination: offset},
		loaders: {stats: {path: "/stats/{id}", fields: {b: {from: a.b}, c: {from: a.c}, d: integer}}}, collections: {parts: "/parts/{id}"}}}`)
	const state = `SELECT b, c, d, (SELECT count(*) FROM shop.items_parts) FROM shop.items WHERE _deleted_at IS NULL`
	m.sync()
	m.has("1,2,3,1", state)
	a.change(func() { empty = true })
	require.Empty(t, m.sync().Warnings)
	m.has(",,,0", state)
}

func TestARecordThatGetIsRefusedIsDeletedIfARuleSaysSo(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(25)...)
	m := mirrorItems(t, a.url, `list: {LIST, pagination: {type: offset, size_param: size, size: 10}},
		get: {path: "/items/{id}", responses: [{status: [401, 403], then: gone}]}`)
	m.sync()
	a.remove(7)
	a.refuse("/items/7", http.StatusUnauthorized)
	m.sync()
	m.has("7", deletedItems)
}

func TestASourcesRuleCanFailAWriteButNotMakeItCount(t *testing.T) {
	t.Parallel()
	const keys = `responses: [{status: [422], then: empty}, {status: [403], then: gone}, {when: '.state == "no"', then: fail}],
		entities: {items: {list: /items, write: {update: "/items/{id}"}}}`
	for status, want := range map[int]string{422: "fail", 403: "fail", 200: "fail", 202: "ok"} {
		url := answering(t, status, map[int]string{200: `{"state":"no"}`}[status])
		_, err := parse(t, sourceYAML(url, keys)).Sources[0].Entities[0].Write.Update(t.Context(),
			loaders.Operation{Kind: loaders.Update, Target: targets("1")[0], Changes: []byte(`{"a":1}`)})
		require.Equal(t, want, class(err), status)
	}
}

func TestAMistakeInARuleIsFoundWhenTheFileIsRead(t *testing.T) {
	t.Parallel()
	for rule, want := range map[string]string{
		`{status: [409]}`: `"then" is missing`, `{then: fail}`: "every answer", `{status: [99], then: fail}`: "from 200 to 599",
		`{when: ".a ==", then: fail}`: "responses.0.when: is not a jq condition", `{status: [409], then: empty}`: "get cannot be empty",
	} {
		_, err := config.Parse("freshet.yaml", []byte(sourceYAML("http://localhost", `entities: {items: {get: {path: "/{id}", responses: [`+rule+`]}}}`)), nil)
		require.ErrorContains(t, err, want)
	}
}

func TestAGraphQLRateLimitIsWaitedOut(t *testing.T) {
	t.Parallel()
	url := always(t, `{"errors":[{"message":"Throttled","extensions":{"code":"THROTTLED"}}]}`)
	list := compile(t, url, `items: {list: {path: /, body: {query: "{ items { nodes { id } } }"}, records: data.items.nodes}}`).List
	_, err := list.Page(t.Context(), loaders.PageRequest{})
	require.Equal(t, "wait", class(err))
}
