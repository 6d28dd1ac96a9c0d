package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
)

func replicateCommand(a *app) *cobra.Command {
	var options replica.Options
	var forget bool
	command := &cobra.Command{
		Use:   "replicate [SOURCE]",
		Short: "Exchange changes with other sites, through a source's replication storage",
		Args:  needs("at most one source", 0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			if !forget {
				return a.replicate(command.Context(), args, options)
			}
			if len(args) == 0 || options != (replica.Options{}) {
				return usagef("--forget takes the name of a source, and no other flag")
			}
			return a.forgetReplication(command.Context(), args[0])
		},
	}
	flags := command.Flags()
	flags.BoolVar(&options.NewAuthor, "new-author", false, "give this database a new author id first, as after a restore or copy")
	flags.BoolVar(&options.Republish, "republish", false, "publish every row again, under a new author id")
	flags.BoolVar(&forget, "forget", false, "end the source's replication here, and drop changes that are not yet pushed or merged")
	return command
}

func (a *app) replicate(ctx context.Context, args []string, options replica.Options) error {
	cfg, err := a.config()
	if err != nil {
		return err
	}
	sources, err := pickSources(cfg, args)
	if err != nil {
		return err
	}
	sources = slices.DeleteFunc(slices.Clone(sources), func(s config.Source) bool { return s.Replicate == nil })
	if len(sources) == 0 {
		return usagef("nothing to replicate; give the source a setting such as replicate: {url: \"file:///var/lib/log\"}")
	}
	e, err := a.openDatabase(ctx, cfg)
	if err != nil {
		return err
	}
	defer e.Close()
	var all exchanges
	for _, source := range sources {
		warnings, err := e.Schema.Apply(ctx, source.Name)
		if err != nil {
			return err
		}
		result, err := e.Replicate(ctx, source.Name, options)
		if err != nil && (ctx.Err() != nil || result.Source == "") {
			return err
		}
		options.NewAuthor = false // the id is the whole database's
		result.Warnings = result.Warnings.With(warnings...)
		all.add(result)
		a.printExchange(result)
	}
	if a.json {
		if err := a.out.printJSON(all); err != nil {
			return err
		}
	}
	if all.Status != "complete" {
		return errIncomplete
	}
	return nil
}

// exchanges is the sum of the sources' results, with each of them.
type exchanges struct {
	replica.Counts
	Status  string           `json:"status"`
	Sources []replica.Result `json:"sources"`
}

func (all *exchanges) add(r replica.Result) {
	if all.Status == "" || r.Status != "complete" {
		all.Status = r.Status
	}
	all.Counts, all.Sources = all.Plus(r.Counts), append(all.Sources, r)
}

func (a *app) printExchange(r replica.Result) {
	for _, warning := range r.Warnings {
		a.log.printf("%s %s: %s\n", a.log.paint(yellow, "warning:"), r.Source, warning)
	}
	for _, problem := range r.Errors {
		a.log.printf("%s %s: %s\n", a.log.paint(red, "error:"), r.Source, problem)
	}
	if a.json {
		return
	}
	a.out.printf("%s: %s; pushed %s, pulled %s, merged %s", r.Source, r.Status, plural(r.Pushed, "change"), count(r.Pulled), count(r.Merged))
	for _, rare := range []struct {
		n    int64
		what string
	}{{r.Queued, "put in the outbox"}, {r.Answered, "answered with the source's values"}, {r.Kept, "kept to retry"}} {
		if rare.n > 0 {
			a.out.printf(", %s %s", count(rare.n), rare.what)
		}
	}
	a.out.printf("\n")
}

// forgetReplication also serves a source that has left the configuration.
func (a *app) forgetReplication(ctx context.Context, source string) error {
	cfg, err := a.settings()
	if err != nil {
		return err
	}
	if configured := cfg.Source(source); configured != nil && configured.Replicate != nil {
		return usagef("remove replicate from the source %s first, or its next exchange would start anew", source)
	}
	e, err := a.openDatabase(ctx, cfg)
	if err != nil {
		return err
	}
	defer e.Close()
	known, err := replica.Forget(ctx, e.Pool, source)
	switch {
	case err != nil:
		return err
	case !known:
		return usagef("this database has not replicated a source %q", source)
	case a.json:
		return a.out.printJSON(map[string]string{"forgotten": source})
	}
	a.out.printf("%s is no longer replicated here.\n", source)
	return nil
}

func (p *printer) printReplication(status *replica.Status) {
	if status == nil {
		return
	}
	t := p.newTable("SITE", "LAG>", "PENDING>", "KEPT>", "NEWEST CHANGE")
	for _, s := range status.Sites {
		name, newest := s.Site.String(), ""
		if s.Self {
			name += " (this one)"
		} else if s.LastChangeAt != nil {
			newest = ago(*s.LastChangeAt)
		}
		t.add(name, span(time.Duration(s.LagSeconds*float64(time.Second))), s.Pending, p.figure(red, s.Kept), newest)
	}
	p.printTable("  ", t)
	if status.ExchangedAt != nil {
		p.printf("  last exchange %s\n", ago(*status.ExchangedAt))
	}
	for problem := range strings.Lines(status.Error) {
		p.printf("  %s %s\n", p.paint(red, "error:"), strings.TrimSpace(problem))
	}
	p.printf("\n")
}

// checkStorage reaches the storage of each replicated source, with its key.
func checkStorage(ctx context.Context, sources []config.Source) (findings []finding) {
	for _, source := range sources {
		if source.Replicate == nil {
			continue
		}
		detail := "reached"
		empty, err := replica.Check(ctx, source.Replicate)
		if empty {
			detail = "empty"
		}
		findings = append(findings, found("storage "+source.Name, detail, err))
	}
	return findings
}
