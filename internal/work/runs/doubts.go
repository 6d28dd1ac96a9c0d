package runs

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// tellDoubts adds to a run that is ending the doubts that stand about its
// entities, so that a later sync does not pass in silence over what an earlier
// one found. It ends those that the run has outlived.
func (m *move) tellDoubts(ctx context.Context, complete bool) error {
	run := m.run
	if m.source == nil || run.Request.Kind == ledger.Refresh {
		return nil
	}
	doubts, err := syncmeta.Doubts(ctx, m.tx, m.source)
	if err != nil {
		return err
	}
	for _, d := range doubts {
		if !touches(run, m.source, d.Entity) {
			continue
		}
		if !outlived(d, run, m.source, complete, m.now) {
			if reported := d.Kind == syncmeta.DoubtPass || d.Kind == syncmeta.DoubtDeletions; complete || !reported {
				run.Warnings = run.Warnings.With(fmt.Sprintf("%s.%s: %s", run.Source, d.Entity, d.Message))
			}
			continue
		}
		t, err := m.catalog.TableIn(ctx, m.tx, m.source, d.Entity)
		if err == nil {
			err = syncmeta.SettleDoubts(ctx, m.tx, t, d.Loader, d.Kind)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// touches reports whether one of the run's steps loads the entity's records.
func touches(run *ledger.Run, source *loaders.Source, entity string) bool {
	return slices.ContainsFunc(run.Steps, func(s *ledger.Step) bool {
		parent := source.Entity(s.Entity)
		return s.Entity == entity || parent != nil &&
			slices.ContainsFunc(parent.Collections, func(c loaders.Collection) bool { return c.Name == s.Loader && c.Entity == entity })
	})
}

// outlived reports whether a doubt that no pass settles has ended with this run.
func outlived(d syncmeta.Doubt, run *ledger.Run, source *loaders.Source, complete bool, now time.Time) bool {
	if !complete || !d.Since.Before(*run.StartedAt) || run.Request.ID != "" || run.Request.Mode == loaders.ModeInitial {
		return false
	}
	switch d.Kind {
	case syncmeta.DoubtDeletions:
		// The refs whose loss was refused stayed stale, so a complete run has loaded them.
		return d.Loader != catalog.ListLoader || source.Entity(d.Entity).List == nil
	case syncmeta.DoubtEmptied:
		return now.Sub(d.Since) > fullResync(source)
	}
	return false
}

// forgetFindings ends, for a run that rebuilds tables, the doubts that only their rows gave rise to.
func (r *Runs) forgetFindings(ctx context.Context, source *loaders.Source, run *ledger.Run) error {
	for _, e := range source.Entities {
		if !touches(run, source, e.Name) {
			continue
		}
		t, err := r.catalog.TableIn(ctx, r.pool, source, e.Name)
		if err == nil {
			err = syncmeta.SettleDoubts(ctx, r.pool, t, "", syncmeta.DoubtAbsent, syncmeta.DoubtIdentity)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
