// Package metrics exposes Freshet to Prometheus. Labels hold only names from
// the configuration and words from fixed lists, never ids or a source's text.
package metrics

import (
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/server/census"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

// Handler serves what this process does from now on. Given a census, it also
// serves the state of the whole fleet.
func Handler(e *engine.Engine, counts *census.Census) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	e.Events.Subscribe(newProcess(registry, e.Catalog.SourceNames()).observe)
	e.Events.Subscribe(countPushes(registry))
	if counts != nil {
		registry.MustRegister(fleet{e, counts})
	}
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

// process counts the events of this process.
type process struct {
	requests, rows, skipped, saved, waits, waited, runs *prometheus.CounterVec
	latency, lag, runTime                               *prometheus.HistogramVec
}

func newProcess(registry prometheus.Registerer, sources []string) *process {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return promauto.With(registry).NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	histogram := func(name, help string, buckets ...float64) *prometheus.HistogramVec {
		return promauto.With(registry).NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{"source"})
	}
	p := &process{
		requests: counter("freshet_requests_total", "Requests to a source, by HTTP status; error is no answer.", "source", "entity", "loader", "status"),
		rows:     counter("freshet_rows_total", "Records loaded, by what became of their rows.", "source", "entity", "outcome"),
		skipped:  counter("freshet_loads_skipped_fresh_total", "Loads of refs that were not made because their fields were fresh.", "source", "entity"),
		saved:    counter("freshet_requests_saved_total", "Requests that the skipped loads would have taken.", "source"),
		waits:    counter("freshet_rate_limit_waits_total", "Requests that waited for the rate limit or a free seat, or were put off.", "source"),
		waited:   counter("freshet_rate_limit_wait_seconds_total", "Time that requests waited for the rate limit or a free seat.", "source"),
		runs:     counter("freshet_runs_total", "Runs that ended, by status.", "source", "status"),
		latency:  histogram("freshet_request_duration_seconds", "Time that a request to a source took.", .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60),
		lag:      histogram("freshet_invalidation_lag_seconds", "Time from an invalidation to the load that cleared it.", .05, .1, .25, .5, 1, 2.5, 5, 15, 60, 300, 900, 3600),
		runTime:  histogram("freshet_run_duration_seconds", "Time that a run took.", .1, 1, 5, 15, 60, 300, 900, 3600, 4*3600, 24*3600),
	}
	// increase() misses the first event of a series that does not start at zero.
	for _, source := range sources {
		for _, status := range []string{ledger.Complete, ledger.Incomplete, ledger.Cancelled} {
			p.runs.WithLabelValues(source, status)
		}
		for _, c := range []*prometheus.CounterVec{p.saved, p.waits, p.waited} {
			c.WithLabelValues(source)
		}
		for _, h := range []*prometheus.HistogramVec{p.latency, p.lag, p.runTime} {
			h.WithLabelValues(source)
		}
	}
	return p
}

func (p *process) observe(event any) {
	switch e := event.(type) {
	case events.Request:
		p.requests.WithLabelValues(e.Source, e.Entity, e.Loader, statusLabel(e.Status)).Inc()
		p.latency.WithLabelValues(e.Source).Observe(e.Duration.Seconds())
	case events.RateWait:
		p.waits.WithLabelValues(e.Source).Inc()
		add(p.waited, e.Duration.Seconds(), e.Source)
	case events.Counted:
		c := e.Counts
		for outcome, n := range map[string]int64{"inserted": c.Inserted, "updated": c.Updated, "unchanged": c.Unchanged, "deleted": c.Deleted, "failed": c.Failed} {
			add(p.rows, n, e.Source, e.Entity, outcome)
		}
		add(p.skipped, c.SkippedFresh, e.Source, e.Entity)
		add(p.saved, c.RequestsSaved, e.Source)
	case events.MarkServed:
		p.lag.WithLabelValues(e.Source).Observe(e.Lag.Seconds())
	case events.RunEnded:
		p.runs.WithLabelValues(e.Source, e.Status).Inc()
		p.runTime.WithLabelValues(e.Source).Observe(e.Duration.Seconds())
	}
}

// add ignores a negative amount, on which a counter would panic.
func add[N int64 | float64](counter *prometheus.CounterVec, amount N, labels ...string) {
	counter.WithLabelValues(labels...).Add(float64(max(amount, 0)))
}

func statusLabel(status int) string {
	if status < 100 || status > 599 {
		return "error"
	}
	return strconv.Itoa(status)
}
