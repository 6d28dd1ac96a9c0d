package metrics

import (
	"context"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/server/census"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

const (
	// scrapeTimeout leaves room within Prometheus's default of ten seconds.
	scrapeTimeout = 5 * time.Second
	countPatience = 2 * time.Second
)

func gauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

var (
	dependencyUp = gauge("freshet_dependency_up", "Whether this process can reach PostgreSQL and Redis.", "dependency")
	refs         = gauge("freshet_refs", "Refs, by the state of one loader's fields.", "source", "entity", "loader", "state")
	staleRefs    = gauge("freshet_stale_refs", "Refs that are past their TTL, invalidated or never synced.", "source", "entity", "loader")
	staleness    = gauge("freshet_oldest_staleness_seconds", "How far the oldest ref is past its TTL.", "source", "entity", "loader")
	failingRefs  = gauge("freshet_failing_refs", "Refs whose last load failed, once for each loader.", "source", "entity")
	oldestMark   = gauge("freshet_oldest_invalidation_seconds", "Age of the oldest invalidation that no load has cleared.", "source")
	tasksOwed    = gauge("freshet_tasks_owed", "Unfinished tasks in the ledger.", "source")
	lastComplete = gauge("freshet_last_complete_run_timestamp_seconds", "When the last complete sync of the whole source ended.", "source")
	workers      = gauge("freshet_workers", "Workers that are alive.")
	queueDepth   = gauge("freshet_queue_depth", "Tasks in an asynq queue, by state.", "queue", "state")
	queuePaused  = gauge("freshet_queue_paused", "Whether an asynq queue is paused.", "queue")
)

// parts are read at once, and one that fails leaves out only its own gauges.
var parts = []func(context.Context, scrape) error{
	postgresGauges, queueGauges, freshnessGauges, ledgerGauges, replicationGauges, outboxGauges, doubtGauges, verifyGauges,
}

// fleet reads the state of the whole installation at each scrape.
type fleet struct {
	*engine.Engine
	census *census.Census
}

type scrape struct {
	fleet
	metrics chan<- prometheus.Metric
}

func (s scrape) set(gauge *prometheus.Desc, value float64, labels ...string) {
	s.metrics <- prometheus.MustNewConstMetric(gauge, prometheus.GaugeValue, value, labels...)
}

// Describe declares nothing, so that registering the collector reads nothing.
func (fleet) Describe(chan<- *prometheus.Desc) {}

func (f fleet) Collect(metrics chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	var reading sync.WaitGroup
	for _, part := range parts {
		reading.Go(func() {
			if err := part(ctx, scrape{f, metrics}); err != nil {
				f.Log.Warn("some metrics could not be read", "error", err)
			}
		})
	}
	reading.Wait()
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func postgresGauges(ctx context.Context, s scrape) error {
	alive, err := ledger.Workers(ctx, s.Pool)
	if s.set(dependencyUp, oneIf(err == nil), "postgres"); err == nil {
		s.set(workers, float64(len(alive)))
	}
	return err
}

func queueGauges(ctx context.Context, s scrape) error {
	depths, err := s.Queues.Depths(ctx)
	s.set(dependencyUp, oneIf(err == nil), "redis")
	for _, queue := range depths {
		s.set(queuePaused, oneIf(queue.Paused), queue.Name)
		for state, n := range queue.Tasks {
			s.set(queueDepth, float64(n), queue.Name, state)
		}
	}
	return err
}

func freshnessGauges(_ context.Context, s scrape) (err error) {
	for source, count := range s.census.Counts(countPatience) {
		if count.Err != nil {
			err = count.Err
			continue
		}
		for _, entity := range count.Entities {
			s.set(failingRefs, float64(entity.FailingRefs), source, entity.Entity)
			for _, l := range entity.Loaders {
				for state, n := range map[string]int64{"fresh": l.Fresh, "expired": l.Expired, "invalidated": l.Invalidated, "never_synced": l.NeverSynced} {
					s.set(refs, float64(n), source, entity.Entity, l.Loader, state)
				}
				s.set(staleRefs, float64(l.Stale()), source, entity.Entity, l.Loader)
				s.set(staleness, pastTTL(l, count.At).Seconds(), source, entity.Entity, l.Loader)
			}
		}
	}
	return err
}

func pastTTL(l syncmeta.LoaderSummary, now time.Time) time.Duration {
	if l.Static || l.Oldest.IsZero() {
		return 0
	}
	return max(now.Sub(l.Oldest)-l.TTL, 0)
}

func ledgerGauges(ctx context.Context, s scrape) error {
	markAges, err := syncmeta.OldestMarks(ctx, s.Pool)
	if err != nil {
		return err
	}
	rows, _ := s.Pool.Query(ctx, `
		SELECT s.name,
		       (SELECT count(*) FROM freshet.tasks WHERE source = s.name),
		       (SELECT extract(epoch FROM ended_at) FROM freshet.runs
		        WHERE source = s.name AND status = 'complete' AND request ->> 'kind' = 'sync' AND request ->> 'entity' IS NULL
		        ORDER BY created_at DESC LIMIT 1)
		FROM unnest($1::text[]) s (name)`, s.Catalog.SourceNames())
	var source string
	var owed float64
	var completed *float64
	_, err = pgx.ForEachRow(rows, []any{&source, &owed, &completed}, func() error {
		s.set(tasksOwed, owed, source)
		s.set(oldestMark, markAges[source].Seconds(), source)
		if completed != nil {
			s.set(lastComplete, *completed, source)
		}
		return nil
	})
	return err
}
