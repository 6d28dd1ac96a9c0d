package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

func statusCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "status [SOURCE]",
		Short: "Show freshness, runs, doubts, and the refs that keep failing",
		Args:  needs("at most one source", 0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			cfg, sources, err := a.scope(command.Flags(), args, &engine.Request{})
			if err != nil {
				return err
			}
			e, err := a.openDatabase(ctx, cfg)
			if err != nil {
				return err
			}
			defer e.Close()
			statuses := make([]*engine.SourceStatus, len(sources))
			for i, source := range sources {
				if statuses[i], err = e.Status(ctx, source.Name); err != nil {
					return err
				}
			}
			workers, err := ledger.Workers(ctx, e.Pool)
			if err != nil {
				return err
			}
			if a.json {
				return a.out.printJSON(map[string]any{"sources": statuses, "workers": len(workers)})
			}
			for _, status := range statuses {
				a.out.printStatus(status)
			}
			a.out.printf("%s running.\n", plural(len(workers), "worker"))
			return nil
		},
	}
}

func (p *printer) printStatus(status *engine.SourceStatus) {
	p.printf("%s\n", p.paint(bold, status.Source))
	t := p.newTable("ENTITY", "REFS>", "LOADER", "TTL>", "FRESH>", "EXPIRED>", "INVALIDATED>", "NEVER SYNCED>", "OLDEST")
	for _, e := range status.Entities {
		if e.Table == "" {
			t.add(e.Entity, "", p.paint(dim, "not synced yet"))
		} else if len(e.Loaders) == 0 {
			t.add(e.Entity, e.Refs)
		}
		name, refs := e.Entity, count(e.Refs)
		for _, l := range e.Loaders {
			t.add(name, refs, l.Loader, ttlText(l.TTL, l.Static), p.figure(green, l.Fresh), p.figure(yellow, l.Expired),
				p.figure(yellow, l.Invalidated), p.figure(yellow, l.NeverSynced), ago(l.Oldest))
			name, refs = "", ""
		}
	}
	p.printTable("  ", t)
	p.printf("\n")
	p.printRuns(status.Runs)
	p.printVerified(status.Verified)
	p.printReplication(status.Replication)
	for _, e := range status.Entities {
		p.printProblems(e)
	}
}

func (p *printer) printRuns(runs []*engine.Run) {
	if len(runs) == 0 {
		return
	}
	t := p.newTable("RUN", "STATUS", "BEGAN", "TOOK>", "REQUESTS>", "RESULT")
	for _, run := range runs {
		took := ""
		if run.StartedAt != nil && run.EndedAt != nil {
			took = span(run.EndedAt.Sub(*run.StartedAt))
		}
		what := strings.Join(strings.Fields(strings.Join([]string{run.Kind, string(run.Mode), run.Entity, run.Ref}, " ")), " ")
		t.add(what, p.status(run.Status, run.Status), ago(run.CreatedAt), took, run.Requests, changes(run.Counts))
	}
	p.printTable("  ", t)
	for _, run := range runs {
		if run.Waiting != "" {
			p.printf("  %s %s\n", p.paint(yellow, "waiting:"), run.Waiting)
		}
	}
	for _, problem := range runs[0].Errors {
		p.printf("  %s %s\n", p.paint(red, "error:"), problem)
	}
	p.printf("\n")
}

func (p *printer) printProblems(e engine.EntityStatus) {
	more := func(total int64, shown int) {
		if rest := total - int64(shown); rest > 0 {
			p.printf("    and %s more\n", count(rest))
		}
		p.printf("\n")
	}
	for _, d := range e.Doubts {
		p.printf("  %s %s\n\n", p.paint(yellow, "doubt about "+e.Entity+"."+d.Loader+", raised "+ago(d.Since)+":"), d.Message)
	}
	if e.FailingRefs > 0 {
		p.printf("  %s\n", p.paint(red, plural(e.FailingRefs, "failing ref")+" in "+e.Entity))
		t := p.newTable("ID", "LOADER", "ATTEMPTS>", "LAST", "ERROR")
		for _, f := range e.Failures {
			t.add(f.ID, f.Loader, f.Attempts, ago(f.FailedAt), f.Error)
		}
		p.printTable("    ", t)
		more(e.FailingRefs, len(e.Failures))
	}
	if e.SetAsideRecords > 0 {
		p.printf("  %s\n", p.paint(red, plural(e.SetAsideRecords, "record")+" of "+e.Entity+" set aside"))
		for _, s := range e.SetAside {
			p.printf("    %s: %s\n", s.Reason, clean(s.Record).cut(120))
		}
		more(e.SetAsideRecords, len(e.SetAside))
	}
}
