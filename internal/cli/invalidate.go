package cli

import (
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

func invalidateCommand(a *app) *cobra.Command {
	var in engine.Invalidation
	var conditions []string
	command := &cobra.Command{
		Use:   "invalidate SOURCE ENTITY [ID...]",
		Short: "Mark fields stale, whatever their TTL",
		Long: `Invalidate marks fields of records stale. A running fleet loads them at once;
otherwise the next sync or heal does. An id that the mirror lacks is loaded too.`,
		Example: `  freshet invalidate shop users 42 43
  freshet invalidate shop users --all --fields score
  freshet invalidate shop users --where team_id=7 --fields bio,score`,
		Args: needs("a source, an entity, and ids", 2, math.MaxInt),
		RunE: func(command *cobra.Command, args []string) error {
			in.Source, in.Entity, in.IDs = args[0], args[1], args[2:]
			if err := refuseEmpty(command.Flags(), "fields"); err != nil {
				return err
			}
			if err := selectRefs(&in, conditions); err != nil {
				return err
			}
			ctx := command.Context()
			e, err := a.openFor(ctx, args)
			if err != nil {
				return err
			}
			defer e.Close()
			refs, err := e.Invalidate(ctx, in)
			if err != nil {
				return err
			}
			if a.json {
				return a.out.printJSON(map[string]any{"source": in.Source, "entity": in.Entity, "fields": orEmpty(in.Fields), "invalidated": refs})
			}
			what := plural(refs, "ref")
			if len(in.Fields) > 0 {
				what = strings.Join(in.Fields, ", ") + " of " + what
			}
			a.out.printf("Invalidated %s in %s.%s.\n", what, in.Source, in.Entity)
			if workers, err := ledger.Workers(ctx, e.Pool); err == nil && len(workers) == 0 && refs > 0 {
				a.log.printf("No worker is running, so the next sync or heal does the loading.\n")
			}
			return nil
		},
	}
	flags := command.Flags()
	flags.BoolVar(&in.All, "all", false, "every ref of the entity")
	flags.StringArrayVar(&conditions, "where", nil, "the refs whose row has `FIELD=VALUE`; several must all hold")
	flags.StringSliceVar(&in.Fields, "fields", nil, "only the fields of these `names` (default: all but static ones)")
	return command
}

func selectRefs(in *engine.Invalidation, conditions []string) error {
	switch ids := len(in.IDs) > 0; {
	case !ids && !in.All && len(conditions) == 0:
		return usagef("say which records to invalidate: give ids, --where FIELD=VALUE, or --all")
	case ids && (in.All || len(conditions) > 0):
		return usagef("ids go with neither --all nor --where; give one of the three")
	case slices.Contains(in.IDs, ""):
		return usagef("an id is empty; give it a value, or leave it out")
	}
	for i := range in.Fields {
		in.Fields[i] = strings.TrimSpace(in.Fields[i])
	}
	for _, condition := range conditions {
		field, value, ok := strings.Cut(condition, "=")
		if _, twice := in.Where[field]; !ok || field == "" || twice {
			return usagef("--where %q: write FIELD=VALUE, once for each field", condition)
		}
		if in.Where == nil {
			in.Where, in.All = map[string]string{}, false
		}
		in.Where[field] = value
	}
	return nil
}
