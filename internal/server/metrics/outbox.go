package metrics

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/events"
)

var (
	outboxDepth     = gauge("freshet_outbox_depth", "Local edits that the source does not have yet.", "source", "state")
	outboxAge       = gauge("freshet_outbox_oldest_age_seconds", "Age of the oldest edit in the outbox.", "source")
	outboxConflicts = gauge("freshet_outbox_conflicts", "Conflicts that wait for a person.", "source")
)

func outboxGauges(ctx context.Context, s scrape) error {
	depths, err := outbox.Depths(ctx, s.Pool)
	for source, d := range depths {
		s.set(outboxDepth, float64(d.Pending), source, outbox.Pending)
		s.set(outboxDepth, float64(d.Conflict), source, outbox.Conflict)
		s.set(outboxDepth, float64(d.Rejected), source, outbox.Rejected)
		s.set(outboxDepth, float64(d.Held), source, outbox.Held)
		s.set(outboxDepth, float64(d.Ignored), source, outbox.Ignored)
		s.set(outboxAge, d.OldestSeconds, source)
		s.set(outboxConflicts, float64(d.Conflict), source)
	}
	return err
}

// countPushes returns a subscriber that counts this process's events of the outbox.
func countPushes(registry prometheus.Registerer) func(any) {
	counter := promauto.With(registry).NewCounterVec(prometheus.CounterOpts{
		Name: "freshet_outbox_events_total", Help: "What became of attempts to push local edits.",
	}, []string{"source", "event"})
	return func(event any) {
		switch e := event.(type) {
		case events.OperationPushed:
			counter.WithLabelValues(e.Source, "pushed").Inc()
		case events.OperationIgnored:
			counter.WithLabelValues(e.Source, "ignored").Inc()
		case events.OperationFailed:
			if e.Rejected {
				counter.WithLabelValues(e.Source, "rejected").Inc()
			} else {
				counter.WithLabelValues(e.Source, "failed").Inc()
			}
		case events.ConflictDetected:
			counter.WithLabelValues(e.Source, "conflict_detected").Inc()
		case events.ConflictResolved:
			counter.WithLabelValues(e.Source, "conflict_resolved").Inc()
		case events.ConflictUnresolved:
			counter.WithLabelValues(e.Source, "conflict_unresolved").Inc()
		}
	}
}
