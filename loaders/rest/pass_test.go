package rest_test

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/loaders"
)

// sourceYAML returns a file with the source shop, whose keys are given in YAML's
// flow style.
func sourceYAML(url, keys string) string {
	return fmt.Sprintf("sources: {shop: {base_url: %q, %s}}", url, keys)
}

// compile returns the first entity of a source with the given entities.
func compile(t testing.TB, url, entities string) loaders.Entity {
	t.Helper()
	return parse(t, sourceYAML(url, "entities: {"+entities+"}")).Sources[0].Entities[0]
}

func parse(t testing.TB, file string) config.Config {
	t.Helper()
	cfg, err := config.Parse("freshet.yaml", []byte(file), nil)
	require.NoError(t, err)
	return cfg
}

// listOf returns the list of an api's items.
func listOf(t testing.TB, url, keys string) *loaders.List {
	t.Helper()
	return compile(t, url, "items: {list: {path: /items, records: data, "+keys+"}}").List
}

// always serves one answer to every request.
func always(t testing.TB, body string, header ...string) string {
	return serve(t, func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Add(header[i], header[i+1])
		}
		fmt.Fprint(w, body)
	})
}

// walker reads whole passes of a list, and keeps validators between them.
type walker struct {
	list     *loaders.List
	maxSplit int
	since    *loaders.Since
	pages    map[string]savedPage

	// These are of the last pass.
	runs    int
	partial bool
	missed  string
	totals  []int64 // those that the pages reported, without repeats
}

type savedPage struct {
	validator string
	ids       []string
}

func (w *walker) pass(t testing.TB) (ids []string, err error) {
	if w.pages == nil {
		w.pages = map[string]savedPage{}
	}
	w.runs, w.partial, w.missed, w.totals = 1, false, "", nil
	for todo, requests := []string{""}, 0; len(todo) > 0; requests++ {
		require.Less(t, requests, 1000, "the pass does not end")
		address, _, _ := strings.Cut(todo[0], "\t")
		saved := w.pages[address]
		page, err := w.list.Page(t.Context(), loaders.PageRequest{Cursor: todo[0], MaxSplit: w.maxSplit, Validator: saved.validator, Since: w.since})
		if err != nil {
			return ids, err
		}
		require.LessOrEqual(t, len(page.Split), w.maxSplit)
		if !page.NotModified {
			saved = savedPage{validator: page.Validator}
			for _, record := range page.Records {
				saved.ids = append(saved.ids, gjson.GetBytes(record, "id").String())
			}
			w.pages[address] = saved
		}
		ids, w.runs, w.partial = append(ids, saved.ids...), w.runs+len(page.Split), w.partial || page.Partial
		if w.missed += page.Missed; page.Total > 0 {
			w.totals = slices.Compact(append(w.totals, page.Total))
		}
		if todo[0] = page.Next; page.Next == "" {
			todo = todo[1:]
		}
		todo = append(todo, page.Split...)
	}
	return ids, nil
}

// requireAll makes a pass that has to give the ids from 1 to n, once each.
func (w *walker) requireAll(t testing.TB, n int, about ...any) {
	t.Helper()
	ids, err := w.pass(t)
	require.NoError(t, err, about...)
	var want []string
	for id := range n {
		want = append(want, strconv.Itoa(id+1))
	}
	require.Equal(t, want, ids, about...)
}
