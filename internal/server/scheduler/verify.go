package scheduler

import (
	"context"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/verify"
)

func (s *scheduler) addVerifications(e *engine.Engine, source *config.Source) error {
	if source.Verify.Schedule == "" {
		return nil
	}
	return s.add("verify "+source.Name, string(source.Verify.Schedule), func(ctx context.Context, due time.Time) error {
		return startVerify(ctx, e, source.Name, due)
	})
}

// startVerify starts the turn's verification unless an earlier leader did. The
// first turn waits for the first sync, before which every record would be missing.
func startVerify(ctx context.Context, e *engine.Engine, source string, due time.Time) error {
	recent, err := e.Verifier.Recent(ctx, source, 1)
	if err != nil || len(recent) > 0 && !recent[0].CreatedAt.Before(due) && recent[0].Entity == "" {
		return err
	}
	for synced := len(recent) > 0; !synced; {
		err := e.Pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM freshet.runs WHERE source = $1 AND ended_at IS NOT NULL)`, source).Scan(&synced)
		if err != nil {
			return err
		}
		if !synced && !sleep(ctx, time.Second) {
			return ctx.Err()
		}
	}
	_, _, err = e.StartVerify(ctx, source, verify.Request{})
	return err
}
