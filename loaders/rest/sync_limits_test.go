package rest_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestASourceThatRefusesAfterEveryWaitEndsTheRunWithTheCause(t *testing.T) {
	t.Parallel()
	a, served, refusals := newAPI(t, numbered(200)...), 0, 0
	allowed := 20
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			switch {
			case r.URL.Path == "/items":
				return false
			case served < allowed:
				served++
				fmt.Fprint(w, `{"bio":"b"}`)
			default:
				refusals++
				w.Header().Set("Retry-After", "0.1")
				http.Error(w, "You have exceeded a secondary rate limit", http.StatusForbidden)
			}
			return true
		}
	})
	m := newMirror(t, a.url, `ttl: 1h, max_concurrency: 1, entities: {items: {list: {path: /items, records: data},
		loaders: {profile: {path: "/profile/{id}", fields: {bio: text}}}}}`)
	m.fails("still refuses requests after every wait: GET /profile/")
	a.change(func() {
		require.Less(t, refusals, 40, "the other refs are not each tried")
		allowed = 1000
	})
	m.sync()
	m.has("200", `SELECT count(bio) FROM shop.items`)
}

func TestRefusalsWithSuccessesBetweenNeverEndARun(t *testing.T) {
	t.Parallel()
	a, requests := newAPI(t, numbered(8)...), 0
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			if requests++; requests%2 == 1 {
				w.Header().Set("Retry-After", "0.1")
				w.WriteHeader(http.StatusTooManyRequests)
			}
			return requests%2 == 1
		}
	})
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: offset, size_param: size, size: 1}}")
	require.EqualValues(t, 2*9, m.sync().Requests)
}
