package cli

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

// outcome is the result of a sync or heal, over all its sources.
type outcome struct {
	// Status is complete or incomplete.
	Status string `json:"status"`
	tally.Counts
	Duration time.Duration `json:"duration_ns"`
	Errors   []string      `json:"errors"`
	Warnings []string      `json:"warnings"`
	Runs     []*ranRun     `json:"runs"`
}

type ranRun struct {
	*engine.Run
	// Joined says that the run had been started before this command.
	Joined bool `json:"joined"`
}

// runSources runs a request on each source, shows the progress, and prints the
// summary. With work, this process is one of the workers meanwhile.
func (a *app) runSources(ctx context.Context, cfg config.Config, sources []config.Source, request engine.Request, work bool) error {
	began := time.Now()
	e, err := a.open(ctx, cfg)
	var runs []*ranRun
	if err == nil {
		defer e.Close()
		runs, err = a.awaitRuns(ctx, e, sources, request, work)
	}
	if len(runs) == 0 && (!a.json || isUsage(err)) {
		return err
	}
	if ctx.Err() != nil && err != nil {
		err = fmt.Errorf("interrupted; the next %s resumes from here", request.Kind)
	}
	result := summarize(runs, err, time.Since(began))
	a.printOutcome(result)
	if err == nil && result.Status != ledger.Complete {
		return errIncomplete
	}
	return err
}

// awaitRuns returns the runs that it could start, as they were when it stopped waiting.
func (a *app) awaitRuns(ctx context.Context, e *engine.Engine, sources []config.Source, request engine.Request, work bool) ([]*ranRun, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var helpers, waiters sync.WaitGroup
	startWorker := sync.OnceFunc(func() {
		if work {
			helpers.Go(func() { stop(e.WorkForRuns(ctx)) })
		}
	})
	display := newProgress(a.log)
	helpers.Go(func() { display.follow(ctx, e) })

	runs, errs := make([]*ranRun, len(sources)), make([]error, len(sources))
	for i, source := range sources {
		waiters.Go(func() {
			if runs[i], errs[i] = startRun(ctx, e, source.Name, request); errs[i] != nil || runs[i].Ended() {
				return
			}
			display.add(runs[i])
			startWorker()
			if ended, err := e.Wait(ctx, runs[i].ID); err == nil {
				runs[i].Run = ended
			} else if ctx.Err() == nil {
				errs[i] = err
			}
		})
	}
	waiters.Wait()
	cut := context.Cause(ctx)
	stop(nil)
	helpers.Wait()

	var started []*ranRun
	for _, run := range runs {
		if run != nil {
			refresh(ctx, e, run)
			started = append(started, run)
		}
	}
	display.finish(started)
	return started, errors.Join(append(errs, cut)...)
}

func startRun(ctx context.Context, e *engine.Engine, source string, request engine.Request) (*ranRun, error) {
	id, joined, err := e.Start(ctx, source, request)
	if err != nil {
		return nil, err
	}
	run, err := e.Run(ctx, id)
	if err != nil {
		return nil, err
	}
	return &ranRun{Run: run, Joined: joined}, nil
}

// refresh reads how far an interrupted run has come.
func refresh(ctx context.Context, e *engine.Engine, run *ranRun) {
	if run.Ended() {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if latest, err := e.Run(ctx, run.ID); err == nil {
		run.Run = latest
	}
}

func summarize(runs []*ranRun, err error, took time.Duration) *outcome {
	o := &outcome{Status: ledger.Complete, Duration: took, Errors: []string{}, Warnings: []string{}, Runs: orEmpty(runs)}
	for _, run := range runs {
		o.Counts, o.Errors, o.Warnings = o.Plus(run.Counts), append(o.Errors, run.Errors...), append(o.Warnings, run.Warnings...)
		if run.Status != ledger.Complete {
			o.Status = ledger.Incomplete
		}
	}
	if err != nil {
		o.Status, o.Errors = ledger.Incomplete, append(o.Errors, err.Error())
	}
	return o
}
