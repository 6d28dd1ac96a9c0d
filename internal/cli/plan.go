package cli

import (
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

func planCommand(a *app) *cobra.Command {
	request := &engine.Request{Kind: ledger.Sync}
	command := &cobra.Command{
		Use:   "plan [SOURCE]",
		Short: "Show what a sync would do and cost, calling no source",
		Args:  needs("at most one source", 0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			cfg, sources, err := a.scope(command.Flags(), args, request)
			if err != nil {
				return err
			}
			e, err := a.openDatabase(ctx, cfg)
			if err != nil {
				return err
			}
			defer e.Close()
			var requests int64
			estimates := make([]*engine.Estimate, len(sources))
			for i, source := range sources {
				if estimates[i], err = e.Estimate(ctx, source.Name, *request); err != nil {
					return err
				}
				requests += estimates[i].Requests
			}
			if a.json {
				return a.out.printJSON(map[string]any{"requests": requests, "sources": estimates})
			}
			for i, estimate := range estimates {
				if i > 0 {
					a.out.printf("\n")
				}
				a.out.printPlan(sources[i], estimate)
			}
			return nil
		},
	}
	addScopeFlags(command.Flags(), request)
	return command
}

func (p *printer) printPlan(source config.Source, estimate *engine.Estimate) {
	p.printf("%s\n", p.paint(bold, source.Name))
	if source.Local {
		p.printf("  It is local, so there is nothing to load.\n")
		return
	}
	for i, group := range estimate.Plan {
		for j, step := range group {
			if j == 0 {
				p.printf("  %2d. %s\n", i+1, step)
			} else {
				p.printf("      %s\n", step)
			}
		}
	}
	t := p.newTable("ENTITY", "LOADER", "TTL>", "REFS>", "STALE>", "REQUESTS>", "PER HOUR>")
	known := true
	for _, s := range estimate.Steps {
		requests := p.figure("", s.Requests)
		if !s.Known {
			requests, known = requests+"+", false
		}
		t.add(s.Entity, s.Loader, ttlText(s.TTL, s.Static), s.Refs, p.figure(yellow, s.Stale), requests, p.figure("", whole(s.PerHour)))
	}
	if len(estimate.Steps) > 0 {
		p.printf("\n")
		p.printTable("  ", t)
		p.printCost(estimate, known)
	}
	for _, warning := range estimate.Warnings {
		p.printf("  %s %s\n", p.paint(yellow, "warning:"), warning)
	}
}

func ttlText(ttl time.Duration, static bool) string {
	switch {
	case static:
		return "static"
	case ttl == 0:
		return "none"
	}
	return span(ttl)
}

func (p *printer) printCost(estimate *engine.Estimate, known bool) {
	now, hourly := "about "+plural(estimate.Requests, "request"), "about "+plural(whole(estimate.PerHour), "request")
	switch {
	case !known && estimate.PerHour == 0:
		hourly = "an unknown number of requests"
		fallthrough
	case !known:
		now = "at least " + plural(estimate.Requests, "request") + ", and will show how many records there are"
	case estimate.Requests == 0:
		now = "no request: everything is fresh"
	}
	limit := "there is no rate_limit"
	if estimate.LimitPerHour > 0 {
		limit = "the rate limit allows " + count(whole(estimate.LimitPerHour))
	}
	p.printf("\n  A sync now takes %s.\n  Staying fresh takes %s per hour; %s.\n", now, hourly, limit)
}

// whole rounds a rate, but not to nothing.
func whole(rate float64) int64 { return int64(max(math.Round(rate), min(math.Ceil(rate), 1))) }
