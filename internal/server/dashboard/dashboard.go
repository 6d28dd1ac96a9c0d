// Package dashboard is the operator's page: its files, and the data it shows.
package dashboard

import (
	"embed"
	"io/fs"
	"net/http"
	"strings"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/census"
)

// policy lets the page load and call only this server, and has the browser
// refuse any attempt to turn a string into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

//go:embed static
var files embed.FS

// ServeFile serves the page at / and its files under /dashboard/static/.
func ServeFile(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimPrefix(r.URL.Path, "/dashboard/")
	if name == "/" {
		name = "static/index.html"
	}
	if info, err := fs.Stat(files, name); err != nil || info.IsDir() {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Security-Policy", policy)
	http.ServeFileFS(w, r, files, name)
}

// Dashboard reads what the page shows. It calls no source and changes nothing.
type Dashboard struct {
	Engine *engine.Engine
	Census *census.Census
}
