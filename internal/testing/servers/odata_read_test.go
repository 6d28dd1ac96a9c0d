//go:build servers

package servers

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func odataEntity(placeholder string) string {
	return `
        list:
          path: /Customers
          query: {$filter: "modifiedAt ge {since}"}
          records: value
          pagination: {type: next_url, next: "@odata.nextLink"}
          incremental: {field: modifiedAt}
        get: {path: "/Customers('` + placeholder + `')"}
`
}

func TestODataIsMirroredThroughRoundsOfEdits(t *testing.T) {
	t.Parallel()
	o := startOData(t)
	require.Regexp(t, `"@odata.nextLink":"Customers\?`, o.office.call(http.MethodGet, "/shop/Customers", nil), "the link is relative")
	playRounds(newProject(t, o.config(odataEntity("{id:quote}"))), o, "shop", "customers")
}

func TestODataKeyWithAnApostropheIsLoadedWithQuote(t *testing.T) {
	t.Parallel()
	o := startOData(t)
	p := newProject(t, o.config(odataEntity("{id:quote}")))
	p.sync()

	o.update(odataOBrien, row{"city": "Cork"})
	p.run("invalidate", "shop", "customers", odataOBrien)
	require.Equal(t, 1, p.sync("--entity", "customers", "--id", odataOBrien).Requests)
	p.equals(o)
}

func TestODataKeyWithAnApostropheIsToldAndKeptWithoutQuote(t *testing.T) {
	t.Parallel()
	o := startOData(t)
	p := newProject(t, o.config(odataEntity("{id}")))
	told := p.try("sync").String()
	p.equals(o)

	p.run("invalidate", "shop", "customers", odataOBrien)
	told += p.try("sync", "--entity", "customers", "--id", odataOBrien).String()
	p.equals(o)
	require.Contains(t, told, "{id:quote}")
}

func TestODataIsMirroredFromTheFileOfInit(t *testing.T) {
	t.Parallel()
	o := startOData(t)
	p := newProject(t, "")
	p.run("init", o.url+"/Customers", "--name", "shop")
	followInit(p, o, "shop", "customers")
}
