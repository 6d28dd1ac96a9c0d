package scheduler

import (
	"context"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/schedule"
)

func (s *scheduler) addExchanges(e *engine.Engine, source *config.Source) error {
	if source.Replicate == nil {
		return nil
	}
	return s.add("replicate "+source.Name, exchangeSchedule(source), func(ctx context.Context, _ time.Time) error {
		return e.EnqueueExchange(ctx, source.Name)
	})
}

// exchangeSchedule is every minute unless the source syncs more often, or never:
// an exchange with nothing new is cheap, and a rare one would delay every sync.
func exchangeSchedule(source *config.Source) string {
	if own := string(source.Replicate.Schedule); own != "" {
		return own
	}
	if when, err := schedule.Parse(source.Schedule); err == nil && (when.Off() || when.Interval() > 0 && when.Interval() < time.Minute) {
		return source.Schedule
	}
	return "1m"
}
