//go:build servers

package servers

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRedmineIsMirroredThroughRoundsOfEdits(t *testing.T) {
	t.Parallel()
	r := startRedmine(t)
	playRounds(newProject(t, r.config(redmineReaderKey, `
        absent: clear
        list:
          path: /issues.json
          query: {status_id: "*", sort: id, updated_on: ">={since}"}
          records: issues
          pagination: {type: offset, size_param: limit, size: 50, total: total_count}
          incremental: {field: updated_on}
        get:
          path: /issues/{id}.json
          records: issue
          responses: [{status: [401, 403], then: gone}]
`)), r, "redmine", "issues")
}

// redmineIssues is an entity with no key beyond the requests.
func redmineIssues(status string) string {
	return `
        list:
          path: /issues.json?status_id=` + status + `
          records: issues
          pagination: {type: offset, size_param: limit, total: total_count}
        get: {path: "/issues/{id}.json", records: issue}
`
}

func TestRedmineAssigneeThatIsClearedStaysWithAWarningUntilAbsentIsSet(t *testing.T) {
	t.Parallel()
	r := startRedmine(t)
	p := newProject(t, r.config(redmineReaderKey, redmineIssues("*")))
	p.sync()
	before := r.records()["2"]["assigned_to_id"]
	require.NotNil(t, before)

	r.clear("2")
	require.NotContains(t, r.reader.call(http.MethodGet, "/issues/2.json", nil), "assigned_to")
	require.Regexp(t, `(?s)assigned_to.*absent|absent.*assigned_to`, p.run("sync").String())
	require.Equal(t, before, p.mirrored(r.mirrorQuery())["2"]["assigned_to_id"])

	p.configure(p.config() + "        absent: clear\n")
	p.sync()
	p.equals(r)
}

func TestRedmineIssueThatIsClosedOutOfTheListIsKeptAsItNowIs(t *testing.T) {
	t.Parallel()
	r := startRedmine(t)
	p := newProject(t, r.config(redmineReaderKey, redmineIssues("open")))
	p.sync()

	r.update("2", row{"status_id": redmineClosed})
	p.sync()
	want := r.records()
	for id := range r.query(`SELECT id FROM issues WHERE closed_on IS NOT NULL AND id <> 2`) {
		delete(want, id)
	}
	requireSame(t, want, p.mirrored(r.mirrorQuery()))
}

func TestRedmineIssueThatTurnsPrivateIsToldWithTheKeyThatSettlesIt(t *testing.T) {
	t.Parallel()
	r := startRedmine(t)
	p := newProject(t, r.config(redmineReaderKey, redmineIssues("*")))
	p.sync()

	r.hide(nil, "2")
	require.Equal(t, http.StatusForbidden, r.reader.status("/issues/2.json"))
	requireDenialIsSettled(p, r, "2", "records: issue}", "records: issue, "+goneIfDenied+"}")
}

func TestRedmineIsMirroredFromTheFileOfInit(t *testing.T) {
	t.Parallel()
	r := startRedmine(t)
	p := newProject(t, "", "REDMINE_KEY="+redmineReaderKey)
	p.run("init", r.url+"/issues.json?status_id=*", "--name", "redmine", "-H", "X-Redmine-API-Key: ${REDMINE_KEY}")
	followInit(p, r, "redmine", "issues")
}
