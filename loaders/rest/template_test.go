package rest_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

func TestQuoteDoublesApostrophesWhereverItStands(t *testing.T) {
	t.Parallel()
	url, last := recorder(t)
	for keys, want := range map[string]string{
		`path: "/Customers('{id:quote}')"`:                          `/Customers('O%27%27Brien')`,
		`path: /x, query: {f: "id eq '{id:quote}'"}`:                `/x?f=id%20eq%20%27O%27%27Brien%27`,
		`path: /x, headers: {X-Item: "'{id:quote}'"}`:               `/x 'O''Brien'`,
		`path: /x, body: {a: "{id:quote}", b: ["{id:quote}"]}`:      `/x {"a":"O''Brien","b":["O''Brien"]}`,
		`path: /x, body: {q: "id = '{id:quote}'", id: "{id}"}`:      `/x {"q":"id = 'O''Brien'","id":"O'Brien"}`,
		`path: /x, body: {query: "{ x(q: \"'{id:quote}'\") {a} }"}`: `/x {"query":"{ x(q: \"'O''Brien'\") {a} }"}`,
		`path: /x, body: {q: "a = 'b' and id = {id} and c = 'd'"}`:  `/x {"q":"a = 'b' and id = O'Brien and c = 'd'"}`,
		`path: "/x?ids={ids:quote}"`:                                `/x?ids=O%27%27Brien`,
	} {
		loader := compile(t, url, "items: {loaders: {l: {fields: {f: json}, "+keys+"}}}").Loaders[0]
		_, _ = loader.Load(t.Context(), targets("O'Brien"))
		require.Equal(t, want, last(), keys)
	}
}

func TestAnApostropheThatWouldEndItsQuotesIsRefusedAndNotTakenForAMissingRecord(t *testing.T) {
	t.Parallel()
	url, last := recorder(t)
	for _, keys := range []string{
		`path: "/Customers('{id}')"`,
		`path: "/Customers(%27{id}%27)"`,
		`path: "/x?f=kind eq 'it''s' and id eq 'c-{id}'"`,
		`path: /x, query: {f: "id eq '{id}'"}`,
		`path: /x, query: {f: "who's '{id}'"}`,
		`path: /x, headers: {X-Item: "'{id}'"}`,
		`path: /x, body: {q: "id like '%{id}%'"}`,
		`path: /x, body: {query: "{ x(q: \"id:'{id}'\") {id} }"}`,
	} {
		get := compile(t, url, "items: {get: {"+keys+"}}").Get
		_, _ = get.Load(t.Context(), targets("Smith"))
		require.Contains(t, last(), "Smith", keys)

		_, err := get.Load(t.Context(), targets("O'Brien"))
		require.Equal(t, "no request", last(), keys)
		require.ErrorContains(t, err, "{id:quote}")
		require.ErrorIs(t, err, loaders.ErrPermanent)
		require.NotErrorIs(t, err, loaders.ErrNotFound)
	}
}
