package runs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// View is a run as users see it.
type View struct {
	ID     string       `json:"id"`
	Source string       `json:"source"`
	Kind   string       `json:"kind"`
	Entity string       `json:"entity,omitempty"`
	Ref    string       `json:"ref,omitempty"`
	Mode   loaders.Mode `json:"mode,omitempty"`
	// Status is queued, running, complete, incomplete or cancelled.
	Status string `json:"status"`
	// Waiting says what holds the run up, if anything does.
	Waiting string `json:"waiting,omitempty"`
	tally.Counts
	Errors    []string   `json:"errors,omitempty"`
	Warnings  []string   `json:"warnings,omitempty"`
	CreatedAt time.Time  `json:"created_at"`
	StartedAt *time.Time `json:"started_at,omitempty"`
	EndedAt   *time.Time `json:"ended_at,omitempty"`
	Steps     []StepView `json:"steps"`
}

// StepView is the work of one loader of one entity.
type StepView struct {
	Entity string `json:"entity"`
	Loader string `json:"loader"`
	Status string `json:"status"`
	// Total is what Done will reach; zero if that is not known.
	Total int64 `json:"total"`
	tally.Counts
	// Elapsed is how long the step has run.
	Elapsed time.Duration `json:"elapsed_ns"`
}

// Ended reports whether the run has ended.
func (v *View) Ended() bool { return v.EndedAt != nil }

// View returns a run with the progress of its unfinished tasks.
func (r *Runs) View(ctx context.Context, id string) (*View, error) {
	var run *ledger.Run
	var open []*ledger.Task
	var now time.Time
	err := db.TxBegun(ctx, r.pool, `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`, func(tx pgx.Tx) (err error) {
		if run, err = ledger.GetRun(ctx, tx, id, false); err != nil || run.EndedAt != nil {
			return err
		}
		if now, err = db.Now(ctx, tx); err != nil {
			return err
		}
		open, err = ledger.Tasks(ctx, tx, run.ID)
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, task := range open {
		step := run.Steps[task.Step]
		if step.Add(task.Report); task.Work.Page != nil && step.Pass != nil {
			step.Pass.Seen.Add(task.Work.Page.Seen)
		}
	}
	total, req := run.Total(), run.Request
	v := &View{
		ID: run.ID, Source: run.Source, Kind: req.Kind, Entity: req.Entity, Ref: req.ID, Mode: req.Mode, Status: run.Status,
		Counts: total.Counts, Errors: total.Errors, Warnings: total.Warnings,
		CreatedAt: run.CreatedAt, StartedAt: run.StartedAt, EndedAt: run.EndedAt, Steps: make([]StepView, len(run.Steps)),
	}
	for i, s := range run.Steps {
		step := StepView{Entity: s.Entity, Loader: s.Loader, Status: s.Status, Total: s.Total, Counts: s.Counts}
		if s.Pass != nil && !s.Ended() && s.Pass.Seen.Total > 0 {
			step.Total = s.Pass.Seen.Total
		}
		if step.Done > step.Total {
			step.Total = 0
		}
		if !s.StartedAt.IsZero() {
			step.Elapsed = max(now.Sub(s.StartedAt), 0)
			if s.Ended() {
				step.Elapsed = s.EndedAt.Sub(s.StartedAt)
			}
		}
		v.Steps[i] = step
	}
	if run.EndedAt == nil {
		v.Waiting = r.holdup(ctx, run, open)
	}
	return v, nil
}

// holdup explains a run of which no task is running.
func (r *Runs) holdup(ctx context.Context, run *ledger.Run, open []*ledger.Task) string {
	const patience = 2 * time.Second
	for _, task := range open {
		if task.Running {
			return ""
		}
	}
	if len(open) == 0 {
		return run.Waiting
	}
	first := open[0]
	if first.Waiting == "" && first.Now.Sub(first.TouchedAt) < patience && run.Status == ledger.Running && first.Now.Sub(*run.StartedAt) < patience {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if workers, err := ledger.Workers(ctx, r.pool); err == nil && len(workers) == 0 {
		return "no worker is running; start freshet worker or freshet serve"
	}
	if paused, err := r.queues.Paused(ctx, first.Queue); err != nil {
		return "Redis cannot be reached"
	} else if paused {
		return "the queue " + first.Queue + " is paused; resume it in asynqmon"
	}
	return first.Waiting
}

// Recent returns a source's latest runs, newest first.
func (r *Runs) Recent(ctx context.Context, source string, limit int) ([]*View, error) {
	found, err := ledger.RecentRuns(ctx, r.pool, source, nil, limit)
	views := make([]*View, 0, len(found))
	for _, run := range found {
		view, err := r.View(ctx, run.ID)
		if _, pruned := errors.AsType[*mistake.UnknownError](err); pruned {
			continue
		} else if err != nil {
			return nil, err
		}
		views = append(views, view)
	}
	return views, err
}

// Wait returns a run once it has ended, in this process or any other. It
// outlasts a restart of the database.
func (r *Runs) Wait(ctx context.Context, id string) (*View, error) {
	const poll, outage = 50 * time.Millisecond, time.Minute
	ended := make(chan struct{}, 1)
	defer r.events.Subscribe(func(event any) {
		if e, ok := event.(events.RunEnded); ok && e.Run == id {
			select {
			case ended <- struct{}{}:
			default:
			}
		}
	})()
	if view, err := r.View(ctx, id); err != nil || view.Ended() {
		return view, err
	}
	ticker := time.NewTicker(poll)
	defer ticker.Stop()
	for reached := time.Now(); ; {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-ended:
		case <-ticker.C:
		}
		var open bool
		err := r.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM freshet.runs WHERE id = $1 AND ended_at IS NULL)`, id).Scan(&open)
		switch {
		case err == nil && !open:
			return r.View(ctx, id)
		case err == nil:
			reached = time.Now()
		case time.Since(reached) > outage:
			return nil, fmt.Errorf("the database has been out of reach for %s; the run goes on when it is back: %w", outage, err)
		}
	}
}
