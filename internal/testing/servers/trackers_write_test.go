//go:build servers

package servers

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRedmineTakesEditsMadeInSQL(t *testing.T) {
	t.Parallel()
	r := startRedmine(t)
	p := newProject(t, r.config(redmineAdminKey, redmineIssues("*&is_private=0")+`
        absent: clear
        write:
          confirm_over: 10
          create: {path: /projects/river/issues.json, wrap: issue}
          update: {path: "/issues/{id}.json", method: PUT, send: changes, wrap: issue}
          delete: "/issues/{id}.json"
`))
	// Its SQLite fails one of two writes that come at once.
	p.configure(strings.Replace(p.config(), "    entities:", "    max_concurrency: 1\n    entities:", 1))
	p.sync()
	require.Contains(t, p.editInVain(r, "ignored", `UPDATE redmine.issues SET status = '{"id": 5}' WHERE id = 2`), "did not take status")
	require.Contains(t, p.editInVain(r, "held", `DELETE FROM redmine.issues`), "confirm_over: 10")
	require.Contains(t, p.editInVain(r, "rejected", `UPDATE redmine.issues SET subject = '' WHERE id = 2`), "blank")

	p.configure(p.config() + `        fields:
          status: json
          assigned_to: json
          status_id: {type: integer, from: status.id, to: status_id}
          assignee: {type: text, from: assigned_to.id, to: assigned_to_id}
`)
	p.sync()
	// Redmine passes over a null assignee. It takes the empty text for none.
	require.Contains(t, p.editInVain(r, "ignored", `UPDATE redmine.issues SET assignee = NULL WHERE id = 2`), "did not take assignee")
	before := p.edit(r, 2,
		`UPDATE redmine.issues SET subject = 'O''Hara "é"', status_id = 5, assignee = 13, due_date = '2099-02-03' WHERE id = 3`,
		`UPDATE redmine.issues SET assignee = '', due_date = NULL WHERE id = 2`)
	requireHas(t, before["3"], `{"subject": "O'Hara \"é\"", "status_id": 5, "assigned_to_id": 13, "due_date": "2099-02-03"}`)
	requireHas(t, before["2"], `{"assigned_to_id": null, "due_date": null}`)

	id, made := added(t, before, p.edit(r, 1, `INSERT INTO redmine.issues (subject, description, assignee) VALUES ('Made', 'In SQL', 12)`))
	requireHas(t, made, `{"subject": "Made", "description": "In SQL", "assigned_to_id": 12}`)
	after := p.edit(r, 2, `DELETE FROM redmine.issues WHERE id IN (4, `+id+`)`)
	require.Len(t, after, len(before)-1)
	require.NotContains(t, after, "4")
}

func TestWordPressTakesEditsMadeInSQL(t *testing.T) {
	t.Parallel()
	for name, zoned := range map[string]bool{"with timezone": true, "without timezone": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := startWordPress(t)
			p := newProject(t, w.config("admin", zoned, wordpressEntity("publish", "")+`
        fields:
          title: json
          headline: {type: text, from: title.rendered, to: title}
          date: timestamp
          date_gmt: timestamp
        write:
          create: `+wordpressPosts+`
          update: "`+wordpressPosts+`/{id}"
          delete: "`+wordpressPosts+`/{id}?force=true"
`))
			p.sync()
			before := w.records()
			after := p.edit(w, 3,
				`UPDATE wordpress.posts SET date = date + '1 hour' WHERE id = 2`,
				`UPDATE wordpress.posts SET date_gmt = date_gmt + '1 hour' WHERE id = 3`,
				`UPDATE wordpress.posts SET headline = 'Edited', tags = '[2]' WHERE id = 4`)
			for _, id := range []string{"2", "3"} {
				was, err := before[id]["date"].(json.Number).Int64()
				require.NoError(t, err)
				requireHas(t, after[id], fmt.Sprintf(`{"date": %d}`, was+3600))
			}
			requireHas(t, after["4"], `{"title": "Edited", "tag": 2}`)

			id, made := added(t, before, p.edit(w, 1,
				`INSERT INTO wordpress.posts (headline, status, date`+w.utc+`) VALUES ('Made', 'publish', '2023-03-04 05:06:07Z')`))
			requireHas(t, made, `{"title": "Made", "date": 1677906367}`)
			require.Len(t, p.edit(w, 2, `DELETE FROM wordpress.posts WHERE id IN (5, `+id+`)`), len(before)-1)
			require.Equal(t, http.StatusNotFound, w.admin.status(wordpressPosts+"/5"))
		})
	}
}
