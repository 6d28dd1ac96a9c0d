package cli

import (
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/runs"
)

// printOutcome prints the result, and on stderr what the runs missed.
func (a *app) printOutcome(o *outcome) {
	if a.json {
		_ = a.out.printJSON(o) // a.out.err has it
	} else {
		a.printSummary(o)
	}
	for _, run := range o.Runs {
		for _, warning := range run.Warnings {
			a.log.printf("%s %s\n", a.log.paint(yellow, "warning:"), warning)
		}
		for _, problem := range run.Errors {
			a.log.printf("%s %s\n", a.log.paint(red, "error:"), problem)
		}
	}
}

func (a *app) printSummary(o *outcome) {
	p := a.out
	t := p.newTable("ENTITY", "LOADER", "REQUESTS>", "INSERTED>", "UPDATED>", "UNCHANGED>", "DELETED>", "FRESH>", "FAILED>")
	for _, run := range o.Runs {
		for _, s := range byLoader(run.Run) {
			t.add(run.Source+"."+s.Entity, s.Loader, p.figure("", s.Requests), p.figure(green, s.Inserted), p.figure(green, s.Updated),
				p.figure("", s.Unchanged), p.figure(yellow, s.Deleted), p.figure(cyan, s.SkippedFresh), p.figure(red, s.Failed))
		}
	}
	if len(t.rows) > 1 {
		p.printTable("", t)
		p.printf("\n")
	}
	p.printf("%s in %s with %s: %s.\n", p.status(o.Status, strings.ToUpper(o.Status[:1])+o.Status[1:]),
		span(o.Duration), plural(o.Requests, "request"), changes(o.Counts))
	if o.SkippedFresh > 0 {
		p.printf("Skipped %s as fresh, which saved %s.\n", plural(o.SkippedFresh, "load"), plural(o.RequestsSaved, "request"))
	} else {
		p.printf("Skipped nothing as fresh.\n")
	}
	if o.SetAside > 0 {
		p.printf("Set aside %s with no usable id; see \"freshet status\".\n", plural(o.SetAside, "record"))
	}
	if o.Rescued > 0 {
		p.printf("Kept %s in _rescued, for lack of a fitting column.\n", plural(o.Rescued, "value"))
	}
	if o.Repaired > 0 {
		p.printf("Stored %s with U+FFFD in place of what is not text.\n", plural(o.Repaired, "value"))
	}
}

// byLoader adds up a run's steps for each loader, and leaves out the loaders
// that had nothing to do or to skip.
func byLoader(run *engine.Run) []runs.StepView {
	var sums []runs.StepView
	for _, step := range run.Steps {
		i := slices.IndexFunc(sums, func(s runs.StepView) bool { return s.Entity == step.Entity && s.Loader == step.Loader })
		if i >= 0 {
			sums[i].Counts = sums[i].Plus(step.Counts)
		} else if step.Counts != (tally.Counts{}) {
			sums = append(sums, step)
		}
	}
	return sums
}

func changes(c tally.Counts) string {
	var parts []string
	for _, part := range []struct {
		n    int64
		what string
	}{{c.Pushed, "pushed"}, {c.Inserted, "inserted"}, {c.Updated, "updated"}, {c.Unchanged, "unchanged"}, {c.Deleted, "deleted"}, {c.Failed, "failed"}} {
		if part.n > 0 {
			parts = append(parts, count(part.n)+" "+part.what)
		}
	}
	if len(parts) == 0 {
		return "nothing changed"
	}
	return strings.Join(parts, ", ")
}

// figure lets the eye pass over zeros.
func (p *printer) figure(s style, n int64) styled {
	if n == 0 {
		s = dim
	}
	return p.paint(s, count(n))
}

// status paints text in the colour of a run's or step's status.
func (p *printer) status(status, text string) styled {
	switch status {
	case ledger.Complete:
		return p.paint(green, text)
	case ledger.Running, ledger.Queued:
		return p.paint(cyan, text)
	}
	return p.paint(red, text)
}
