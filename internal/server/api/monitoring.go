package api

import (
	"net/http"

	"github.com/freshet-sync/freshet/internal/server/census"
	"github.com/freshet-sync/freshet/internal/server/dashboard"
	"github.com/freshet-sync/freshet/internal/server/metrics"
)

// monitoringRoutes serves the metrics and the dashboard. The routes under
// /dashboard/ are the page's own, and change with it.
func (s *Server) monitoringRoutes() []route {
	var counts *census.Census
	if s.role == Full {
		counts = census.New(s.stopping, s.engine)
	}
	page := dashboard.Dashboard{Engine: s.engine, Census: counts}
	return []route{
		{pattern: "GET /metrics", handle: plain(metrics.Handler(s.engine, counts)), worker: true},
		{pattern: "GET /{$}", handle: plain(http.HandlerFunc(dashboard.ServeFile))},
		{pattern: "GET /dashboard/static/{file}", handle: plain(http.HandlerFunc(dashboard.ServeFile))},
		{pattern: "GET /dashboard/overview", handle: func(w http.ResponseWriter, r *http.Request) error {
			overview, err := page.Overview(r.Context())
			if err != nil {
				return err
			}
			return respond(w, http.StatusOK, overview, nil)
		}},
		{pattern: "GET /dashboard/record", handle: func(w http.ResponseWriter, r *http.Request) error {
			query := r.URL.Query()
			record, err := page.Record(r.Context(), query.Get("source"), query.Get("entity"), query.Get("id"))
			if err != nil {
				return err
			}
			return respond(w, http.StatusOK, record, nil)
		}},
	}
}
