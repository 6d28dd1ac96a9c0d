//go:build servers

package servers

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// odata is SAP CAP with 1,350 customers, 1,000 to a page. Their keys are names,
// such as odataOBrien and many more with an apostrophe. Their mirror is shop.customers.
type odata struct {
	t      *testing.T
	url    string // of the service that Freshet reads
	office client
}

const odataOBrien = "O'Brien"

func startOData(t *testing.T) *odata {
	modules := filepath.Join(testenv.NPM(t, "@sap/cds@9.9.3", "@cap-js/sqlite@2.4.2", "sql.js@1.17.0"), "node_modules")
	base := "http://" + testenv.OwnServer(t, func(s *testenv.Server) []string {
		s.WriteFile(t, "package.json", `{"cds": {"requires": {
			"auth": "dummy", "db": {"kind": "sqlite", "impl": "@cap-js/sqlite", "driver": "sql.js", "credentials": {"url": ":memory:"}}
		}}}`)
		output(t, "ln", "-s", modules, s.Dir)
		output(t, "cp", testdata(t, "odata/server.js"), testdata(t, "odata/shop.cds"), s.Dir)
		return []string{"node", "server.js", s.Port()}
	}).Addr
	o := &odata{t: t, url: base + "/shop", office: client{t: t, base: base}}
	o.sql(`
		INSERT INTO db_Customers (ID, city, credit, since, modifiedAt)
		WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 1350)
		SELECT CASE WHEN n = 1 THEN 'O''Brien' WHEN n % 2 THEN 'D''Arcy ' || n ELSE 'Müller & Co ' || n END,
			'City ' || n, n, date('2020-01-01', n || ' days'), strftime('%Y-%m-%dT%H:%M:%fZ', '2021-01-01', n || ' hours')
		FROM numbers`)
	return o
}

// config returns a freshet.yaml with these keys, indented by 8, for the entity.
func (o *odata) config(entity string) string {
	return `sources:
  shop:
    base_url: ` + o.url + `
    entities:
      customers:
        id: ID` + entity
}

// sql returns the JSON of what a statement on CAP's database gives.
func (o *odata) sql(statement string) string {
	o.t.Helper()
	return o.office.call(http.MethodPost, "/sql", row{"sql": statement})
}

func (o *odata) records() records {
	return decodeRecords(o.t, o.sql(`SELECT ID AS id, city, credit, since, modifiedAt AS modified FROM db_Customers WHERE NOT archived`))
}

func (*odata) mirrorQuery() string {
	return `
		SELECT id, city, credit, since, to_char(modified_at AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"') AS modified
		FROM shop.customers WHERE _deleted_at IS NULL`
}

func (*odata) path(id string) string {
	return "/office/Customers('" + url.PathEscape(strings.ReplaceAll(id, "'", "''")) + "')"
}

func (o *odata) update(id string, fields row) {
	o.t.Helper()
	o.office.call(http.MethodPatch, o.path(id), fields)
}

func (*odata) draw(r *rand.Rand) row {
	return row{"city": phrase(r), "credit": r.IntN(1e6), "since": fmt.Sprintf("2024-03-%02d", 1+r.IntN(31))}
}

func (o *odata) create(r *rand.Rand) {
	fields := o.draw(r)
	// CAP never answers a POST whose key has Japanese in it, as a phrase may.
	fields["ID"] = fmt.Sprint(pick(r, "L'Estrange ", "50% of ", "No. #", "Who? "), r.IntN(1e9))
	o.office.call(http.MethodPost, "/office/Customers", fields)
}

func (o *odata) change(r *rand.Rand, id string) { o.update(id, o.draw(r)) }
func (o *odata) clear(id string)                { o.update(id, row{"city": nil, "credit": nil, "since": nil}) }
func (o *odata) hide(_ *rand.Rand, id string)   { o.update(id, row{"archived": true}) }
func (o *odata) reveal(id string)               { o.update(id, row{"archived": false}) }
func (o *odata) remove(id string)               { o.office.call(http.MethodDelete, o.path(id), nil) }
