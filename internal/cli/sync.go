package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func syncCommand(a *app) *cobra.Command {
	request := &engine.Request{Kind: ledger.Sync}
	command := a.runCommand(request, &cobra.Command{
		Use:   "sync [SOURCE]",
		Short: "Load what is stale, and wait",
		Long: `Sync loads every stale field of one source, or of all, and waits for the result.

It joins a sync that is already running, in any process. After Ctrl-C or a crash,
the next sync resumes where this one stopped.`,
		Example: `  freshet sync
  freshet sync shop --entity users --id 42
  freshet sync shop --mode full --json`,
	})
	addScopeFlags(command.Flags(), request)
	command.Flags().BoolVar(&request.Clear, "clear", false, "rebuild the tables: load everything, then remove the rows that the source lacks")
	return command
}

func healCommand(a *app) *cobra.Command {
	request := &engine.Request{Kind: ledger.Heal}
	command := a.runCommand(request, &cobra.Command{
		Use:   "heal [SOURCE]",
		Short: "Load only the stale and never-synced fields of known refs",
	})
	command.Flags().StringVar(&request.Entity, "entity", "", "only the entity of this `name`")
	return command
}

// runCommand makes command one that runs the request and waits.
func (a *app) runCommand(request *engine.Request, command *cobra.Command) *cobra.Command {
	noWorker := command.Flags().Bool("no-worker", false, "leave the requests to the fleet's workers")
	command.Args = needs("at most one source", 0, 1)
	command.RunE = func(command *cobra.Command, args []string) error {
		cfg, sources, err := a.scope(command.Flags(), args, request)
		if err != nil {
			return err
		}
		return a.runSources(command.Context(), cfg, sources, *request, !*noWorker)
	}
	return command
}

func addScopeFlags(flags *pflag.FlagSet, request *engine.Request) {
	flags.StringVar(&request.Entity, "entity", "", "only the entity of this `name`")
	flags.StringVar(&request.ID, "id", "", "only the record of --entity with this `id`")
	flags.StringVar((*string)(&request.Mode), "mode", "",
		"`mode`: initial only inserts, ongoing walks every list whole, full also reloads what is fresh")
}

// scope checks a request's flags, and returns the sources that it is for.
func (a *app) scope(flags *pflag.FlagSet, args []string, request *engine.Request) (config.Config, []config.Source, error) {
	if err := checkRequest(flags, request); err != nil {
		return config.Config{}, nil, err
	}
	cfg, err := a.config()
	if err != nil {
		return cfg, nil, err
	}
	sources, err := pickSources(cfg, args)
	if err != nil || request.Entity == "" || len(sources) == 1 {
		return cfg, sources, err
	}
	var known []string
	sources = slices.DeleteFunc(slices.Clone(sources), func(s config.Source) bool {
		for _, e := range s.Entities {
			known = append(known, e.Name)
		}
		return s.Entity(request.Entity) == nil
	})
	if len(sources) == 0 {
		err = usagef("unknown entity %q%s; if a source discovers it, name that source", request.Entity, config.Hint(request.Entity, known))
	}
	return cfg, sources, err
}

func checkRequest(flags *pflag.FlagSet, request *engine.Request) error {
	if err := refuseEmpty(flags, "entity", "id"); err != nil {
		return err
	}
	modes := []string{string(loaders.ModeInitial), string(loaders.ModeOngoing), string(loaders.ModeFull)}
	mode := strings.ToLower(string(request.Mode))
	request.Mode = loaders.Mode(mode)
	switch {
	case mode != "" && !slices.Contains(modes, mode):
		return usagef("unknown mode %q%s", mode, config.Hint(mode, modes))
	case request.ID != "" && request.Entity == "":
		return usagef("--id needs --entity, to say which kind of record it is")
	}
	return nil
}

// refuseEmpty keeps an unset shell variable from widening a command to everything.
func refuseEmpty(flags *pflag.FlagSet, names ...string) error {
	for _, name := range names {
		if flag := flags.Lookup(name); flag != nil && flag.Changed && flag.Value.String() == flag.DefValue {
			return usagef("--%s is empty; give it a value, or leave it out", name)
		}
	}
	return nil
}
