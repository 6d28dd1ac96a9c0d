//go:build servers

package servers

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// edit makes edits with "freshet sql", requires that a sync pushes so many, and
// returns the server's records, which the mirror then has to equal.
func (p *project) edit(s server, pushed int, statements ...string) records {
	p.t.Helper()
	for _, statement := range statements {
		p.run("sql", statement)
	}
	require.Equal(p.t, pushed, p.sync().Pushed)
	p.equals(s)
	return s.records()
}

// editInVain makes an edit that has to end in a state, discards it, and returns what was said.
func (p *project) editInVain(s server, state, statement string) string {
	p.t.Helper()
	before := s.records()
	p.run("sql", statement)
	synced := p.try("sync", "--json")
	require.Zero(p.t, decode[summary](p.t, synced.stdout).Pushed, "%s", synced)
	listed := p.run("outbox", "list", "--state", state).stdout
	require.Contains(p.t, listed, state, "%s", synced)
	p.run("outbox", "discard", "--all", "--state", state)
	p.sync()
	after := s.records()
	for id, record := range before {
		if _, dated := record["updated"]; dated && state == "ignored" && after[id] != nil {
			record["updated"] = after[id]["updated"] // Redmine dates even a write that changes nothing
		}
	}
	requireSame(p.t, before, after)
	p.equals(s)
	return synced.String() + listed
}

// requireHas compares some columns of a record.
func requireHas(t *testing.T, record row, columns string) {
	t.Helper()
	require.NotNil(t, record)
	for name, want := range decode[row](t, columns) {
		require.Equal(t, want, record[name], name)
	}
}

// added returns the one record that after has and before has not.
func added(t *testing.T, before, after records) (id string, record row) {
	t.Helper()
	require.Len(t, after, len(before)+1)
	for id, record := range after {
		if before[id] == nil {
			return id, record
		}
	}
	return "", nil
}

func TestODataTakesEditsMadeInSQL(t *testing.T) {
	t.Parallel()
	o := startOData(t)
	p := newProject(t, o.config(odataEntity("{id:quote}")+`
        write:
          confirm_over: 2
          create: /Customers
          update: "/Customers('{id:quote}')"
          delete: "/Customers('{id:quote}')"
`))
	p.sync()
	after := p.edit(o, 3,
		`UPDATE shop.customers SET city = 'Cork', credit = NULL, since = '2024-02-29' WHERE id = 'O''Brien'`,
		`INSERT INTO shop.customers (id, city, credit) VALUES ('L''Estrange & Co', 'Köln', 5)`,
		`DELETE FROM shop.customers WHERE id = 'D''Arcy 3'`)
	requireHas(t, after[odataOBrien], `{"city": "Cork", "credit": null, "since": "2024-02-29"}`)
	requireHas(t, after["L'Estrange & Co"], `{"city": "Köln", "credit": 5}`)
	require.NotContains(t, after, "D'Arcy 3")
	require.Len(t, after, 1350)

	p.run("sql", `UPDATE shop.customers SET city = 'Held' WHERE credit BETWEEN 10 AND 12`)
	_, command, _ := strings.Cut(p.run("outbox", "list").stdout, "\n  freshet ")
	require.Equal(t, "0 operations retried.\n", p.run("outbox", "retry").stdout)
	require.Equal(t, "3 operations confirmed.\n", p.run(strings.Fields(command)[:4]...).stdout)
	requireHas(t, p.edit(o, 3)["D'Arcy 11"], `{"city": "Held"}`)
}

func TestGraphQLTakesEditsMadeInSQL(t *testing.T) {
	t.Parallel()
	g := startGraphQL(t)
	p := newProject(t, g.config(graphqlEntity(", start: 0")+`
        write:
          create:
            path: /graphql
            body: {query: "mutation ($title: String!, $views: Int!) { createPost(title: $title, views: $views) { id title views } }"}
            wrap: variables
            records: data.createPost
          update:
            path: /graphql
            method: POST
            body:
              query: "mutation ($id: ID!, $title: String, $views: Int) { updatePost(id: $id, title: $title, views: $views) { id title views } }"
              variables: {id: "{id}"}
            wrap: variables
          delete:
            path: /graphql
            method: POST
            body: {query: "mutation ($id: ID!) { removePost(id: $id) { id } }", variables: {id: "{id}"}}
`))
	p.sync()
	before := g.records()
	after := p.edit(g, 2, `UPDATE blog.posts SET views = 5 WHERE id::text = '2'`, `INSERT INTO blog.posts (title, views) VALUES ('A "new" one', 1)`)
	requireHas(t, after["2"], `{"title": "Post 2", "views": 5}`)
	_, made := added(t, before, after)
	requireHas(t, made, `{"title": "A \"new\" one", "views": 1}`)
	require.NotContains(t, p.edit(g, 1, `DELETE FROM blog.posts WHERE id::text = '3'`), "3")

	require.Contains(t, p.editInVain(g, "rejected", `UPDATE blog.posts SET views = 3000000000 WHERE id::text = '2'`), "$views")
	require.Contains(t, p.editInVain(g, "rejected", `INSERT INTO blog.posts (title) VALUES ('No views')`), "$views")
}
