package cli

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/verify"
)

// comparison is the result of verify, over all its sources.
type comparison struct {
	Status string `json:"status"`
	verify.Counts
	// Sampled says that some records were left out on purpose.
	Sampled       bool             `json:"sampled"`
	Duration      time.Duration    `json:"duration_ns"`
	Errors        []string         `json:"errors"`
	Verifications []*verify.Report `json:"verifications"`
}

func verifyCommand(a *app) *cobra.Command {
	var request verify.Request
	var noWorker bool
	command := &cobra.Command{
		Use:   "verify [SOURCE]",
		Short: "Compare the mirror with the source",
		Long: `Verify reads the source again, trusting no cursor, hash, ETag or TTL, and reports
the records that are different, missing or extra, with the likely cause. It changes
nothing without --repair. The exit status is 0 if all that it compared is equal.`,
		Example: `  freshet verify
  freshet verify shop --entity users --all
  freshet verify shop --all --repair`,
		Args: needs("at most one source", 0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			switch given := command.Flags().Changed("sample"); {
			case given && request.Sample < 1:
				return usagef("--sample is at least 1; --all compares every record")
			case given && request.All:
				return usagef("give --sample or --all, but not both")
			}
			cfg, sources, err := a.scope(command.Flags(), args, &engine.Request{Entity: request.Entity})
			if err != nil {
				return err
			}
			remote := slices.DeleteFunc(slices.Clone(sources), func(s config.Source) bool { return s.Local })
			switch {
			case len(remote) > 0:
				return a.verifySources(command.Context(), cfg, remote, request, !noWorker)
			case len(sources) == 1:
				return usagef("%s is a local source, so there is nothing to compare it with", sources[0].Name)
			}
			return usagef("every source is local, so there is nothing to compare with")
		},
	}
	flags := command.Flags()
	flags.StringVar(&request.Entity, "entity", "", "only the entity of this `name`")
	flags.IntVar(&request.Sample, "sample", 0, "ask about this `number` of records of each entity (default: verify.sample, or 200)")
	flags.BoolVar(&request.All, "all", false, "compare every record")
	flags.BoolVar(&request.Repair, "repair", false, "load again what differs, and report what is left")
	flags.BoolVar(&noWorker, "no-worker", false, "leave the requests to the fleet's workers")
	return command
}

func (a *app) verifySources(ctx context.Context, cfg config.Config, sources []config.Source, request verify.Request, work bool) error {
	began := time.Now()
	e, err := a.open(ctx, cfg)
	var reports []*verify.Report
	if err == nil {
		defer e.Close()
		reports, err = a.awaitVerifications(ctx, e, sources, request, work)
	}
	if len(reports) == 0 && (!a.json || isUsage(err)) {
		return err
	}
	if ctx.Err() != nil && err != nil {
		err = errors.New("interrupted; a worker or the same verify resumes from here, and freshet cancel ends it")
	}
	result := comparison{Status: verify.Equal, Duration: time.Since(began), Errors: []string{}, Verifications: orEmpty(reports)}
	for _, report := range reports {
		result.Status, result.Counts = verify.Worse(result.Status, report.Status), result.Plus(report.Counts)
		for _, r := range report.Entities {
			result.Sampled = result.Sampled || r.Sampled
			for _, problem := range r.Errors {
				result.Errors = append(result.Errors, report.Source+"."+r.Entity+": "+problem)
			}
		}
	}
	if err != nil {
		result.Status, result.Errors = verify.Incomplete, append(result.Errors, err.Error())
	}
	if a.json {
		_ = a.out.printJSON(result) // exit reports a failed write
	} else {
		a.out.printComparison(result, request.Repair)
	}
	if err == nil && result.Status != verify.Equal {
		return errIncomplete
	}
	return err
}

// awaitVerifications returns the verifications that it could start, as they were when it stopped waiting.
func (a *app) awaitVerifications(ctx context.Context, e *engine.Engine, sources []config.Source, request verify.Request, work bool) ([]*verify.Report, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var worker, waiters sync.WaitGroup
	startWorker := sync.OnceFunc(func() {
		if work {
			worker.Go(func() { stop(e.WorkForRuns(ctx)) })
		}
	})
	display := &verifyProgress{out: a.log, latest: make([]*verify.Report, len(sources)), pause: firstLine, due: time.Now().Add(firstLine)}
	errs := make([]error, len(sources))
	for i, source := range sources {
		waiters.Go(func() {
			id, joined, err := e.StartVerify(ctx, source.Name, request)
			if errs[i] = err; err != nil {
				return
			}
			startWorker()
			report, err := e.Verifier.Wait(ctx, id, func(report *verify.Report) {
				if joined {
					a.log.printf("%s: joined the verification that began %s\n", source.Name, ago(report.CreatedAt))
					joined = false
				}
				display.show(i, report)
			})
			if err == nil {
				display.show(i, report)
			} else if ctx.Err() == nil {
				errs[i] = err
			}
		})
	}
	waiters.Wait()
	cut := context.Cause(ctx)
	stop(nil)
	worker.Wait()
	a.log.setFooter(nil)
	return slices.DeleteFunc(display.latest, func(r *verify.Report) bool { return r == nil }), errors.Join(append(errs, cut)...)
}

// verifyProgress shows the checks under way: redrawn in place on a terminal,
// and otherwise as plain lines, ever less often.
type verifyProgress struct {
	out *printer

	mu     sync.Mutex
	latest []*verify.Report // by source
	due    time.Time
	pause  time.Duration
}

func (p *verifyProgress) show(source int, report *verify.Report) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latest[source] = report
	var lines []styled
	for _, report := range p.latest {
		if report == nil {
			continue
		}
		for _, r := range report.Entities {
			if r.Status == verify.Running {
				lines = append(lines, sprintf("%s.%s: %s", report.Source, r.Entity, checkProgress(r)))
			}
		}
	}
	now := time.Now()
	if p.out.terminal {
		_, height := p.out.size()
		for i := range lines {
			lines[i] = p.out.paint(cyan, spinner(now)) + " " + lines[i]
		}
		p.out.setFooter(lines[:min(len(lines), max(height-2, 1))])
	} else if now.After(p.due) {
		p.pause = min(2*p.pause, rarestLine)
		p.due = now.Add(p.pause)
		for _, line := range lines {
			p.out.printf("%s\n", line)
		}
	}
}

func checkProgress(r verify.Result) string {
	if r.Step == "" {
		return "waiting for a worker"
	}
	text := r.Step + ", " + count(r.Done)
	if r.Total > 0 {
		text += "/" + count(max(r.Total, r.Done))
	}
	if text += ", " + plural(r.Requests, "request"); r.Waiting != "" {
		text += "; waiting: " + r.Waiting
	}
	return text
}
