package runs

import (
	"context"
	"errors"
	"slices"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

// restartSteps takes back to their beginning the steps whose table has lost what
// they stored, ended or not. Their checkpoints say nothing about the table as it is now.
func (m *move) restartSteps(ctx context.Context) error {
	generations, err := catalog.Generations(ctx, m.tx, m.run.Source)
	if err != nil {
		return err
	}
	for i, step := range m.run.Steps {
		if step.StartedAt.IsZero() || step.Generation >= generations[step.Entity] {
			continue
		}
		if err := m.drop(ctx, i); err != nil {
			return err
		}
		step.Restart()
	}
	return nil
}

// mend repairs the tables of the sources that work is owed for. Those of the others
// wait for their next sync, so that a user's series of statements is not cut into.
func (r *Runs) mend(ctx context.Context, control db.Querier, marked [][]string) error {
	busy, err := ledger.BusySources(ctx, control)
	for _, name := range r.catalog.SourceNames() {
		if slices.Contains(busy, name) || slices.ContainsFunc(marked, func(entity []string) bool { return entity[0] == name }) {
			warnings, mendErr := r.schema.Mend(ctx, name)
			for _, warning := range warnings {
				r.log.Warn(warning)
			}
			err = errors.Join(err, mendErr)
		}
	}
	return err
}
