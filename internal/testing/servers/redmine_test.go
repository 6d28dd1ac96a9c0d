//go:build servers

package servers

import (
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// As testdata/redmine/seed.rb and Redmine's default data have them.
var (
	redmineAdminKey   = strings.Repeat("a", 40)
	redmineReaderKey  = strings.Repeat("b", 40)
	redmineDevelopers = []int{11, 12, 13}
)

const redmineNew, redmineInProgress, redmineClosed = 1, 2, 5

// redmine has 130 issues. Every tenth is closed, and every thirteenth is private
// and so hidden from the reader. Their mirror is redmine.issues.
type redmine struct {
	t             *testing.T
	url, database string
	admin, reader client
}

func startRedmine(t *testing.T) *redmine {
	script := testdata(t, "redmine/prepare.sh")
	key := output(t, "cat", script, testdata(t, "redmine/seed.rb")) + output(t, "dpkg-query", "-W", "redmine", "ruby*")
	prepared, err := testenv.Prepared(key, func(dir string) error {
		_, err := execute("sh", script, dir)
		return err
	})
	require.NoError(t, err)
	seeded, err := os.ReadFile(filepath.Join(prepared, "redmine.db"))
	require.NoError(t, err)

	r := &redmine{t: t}
	r.url = "http://" + testenv.OwnServer(t, func(s *testenv.Server) []string {
		r.database = s.WriteFile(t, "redmine.db", string(seeded))
		return []string{
			"env", "-C", filepath.Join(prepared, "app"), "TZ=UTC", "LC_ALL=C.UTF-8", "REDMINE_DATABASE=" + r.database,
			"rackup", "-E", "production", "-s", "webrick", "-o", "127.0.0.1", "-p", s.Port(),
		}
	}).Addr
	r.admin = client{t, r.url, http.Header{"X-Redmine-Api-Key": {redmineAdminKey}}}
	r.reader = client{t, r.url, http.Header{"X-Redmine-Api-Key": {redmineReaderKey}}}
	return r
}

// config returns a freshet.yaml with these keys, indented by 8, for the entity.
func (r *redmine) config(key, entity string) string {
	return `sources:
  redmine:
    base_url: ` + r.url + `
    auth: {type: api_key, header: X-Redmine-API-Key, key: ` + key + `}
    entities:
      issues:` + entity
}

// query returns the rows of a query on Redmine's database, which has a column "id".
func (r *redmine) query(sql string) records {
	r.t.Helper()
	out := output(r.t, "sqlite3", "-readonly", "-json", "-cmd", ".timeout 30000", r.database, sql)
	if out == "" {
		return records{}
	}
	return decodeRecords(r.t, out)
}

func (r *redmine) records() records {
	return r.query(`
		SELECT id, subject, description, status_id, assigned_to_id, due_date,
			CAST(estimated_hours * 60 AS integer) AS minutes, unixepoch(updated_on) AS updated, unixepoch(closed_on) AS closed
		FROM issues WHERE NOT is_private`)
}

func (*redmine) mirrorQuery() string {
	return `
		SELECT id, subject, description, status->'id' AS status_id, assigned_to->'id' AS assigned_to_id, due_date,
			(estimated_hours * 60)::int AS minutes, extract(epoch FROM updated_on)::bigint AS updated,
			extract(epoch FROM closed_on::timestamptz)::bigint AS closed
		FROM redmine.issues WHERE _deleted_at IS NULL`
}

func (r *redmine) update(id string, fields row) {
	r.t.Helper()
	r.admin.call(http.MethodPut, "/issues/"+id+".json", row{"issue": fields})
}

func (*redmine) draw(random *rand.Rand) row {
	return row{
		"subject": phrase(random), "description": phrase(random), "assigned_to_id": pick(random, redmineDevelopers...),
		"status_id": pick(random, redmineNew, redmineInProgress, redmineClosed), "estimated_hours": float64(1+random.IntN(40)) / 4,
		"due_date": time.Now().AddDate(0, 0, 2+random.IntN(300)).Format(time.DateOnly),
	}
}

func (r *redmine) create(random *rand.Rand) {
	r.admin.call(http.MethodPost, "/projects/river/issues.json", row{"issue": r.draw(random)})
}

func (r *redmine) change(random *rand.Rand, id string) { r.update(id, r.draw(random)) }

// Redmine then leaves assigned_to out of its answers, and sends null for the rest.
func (r *redmine) clear(id string) {
	r.update(id, row{"assigned_to_id": "", "due_date": "", "estimated_hours": "", "description": ""})
}

func (r *redmine) hide(_ *rand.Rand, id string) { r.update(id, row{"is_private": true}) }
func (r *redmine) reveal(id string)             { r.update(id, row{"is_private": false}) }
func (r *redmine) remove(id string)             { r.admin.call(http.MethodDelete, "/issues/"+id+".json", nil) }
