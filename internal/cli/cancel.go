package cli

import (
	"context"
	"slices"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

func cancelCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "cancel SOURCE|RUN",
		Short: "End a source's unfinished runs and verifications, or one by its id",
		Long: `Cancel ends a source's running and queued runs and its verifications, or the one
with the given id. What they have stored stays, and the rest stays stale.`,
		Args: needs("a source or the id of a run", 1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			source := args
			if uuid.Validate(args[0]) == nil {
				source = nil
			}
			e, err := a.openFor(ctx, source)
			if err != nil {
				return err
			}
			defer e.Close()
			verifications, err := e.Verifier.Cancel(ctx, args[0])
			if err != nil {
				return err
			}
			var ids []string
			if source != nil || len(verifications) == 0 {
				if ids, err = unfinishedRuns(ctx, e, args[0], source != nil); err != nil {
					return err
				}
			}
			for _, id := range ids {
				if err := e.Cancel(ctx, id); err != nil {
					return err
				}
			}
			if a.json {
				return a.out.printJSON(map[string]any{"cancelled": orEmpty(ids), "cancelled_verifications": orEmpty(verifications)})
			}
			what := plural(len(ids), "run")
			if len(verifications) > 0 {
				what += " and " + plural(len(verifications), "verification")
			}
			a.out.printf("Cancelled %s.\n", what)
			return nil
		},
	}
}

// unfinishedRuns returns the newest first, so that ending one starts no other.
func unfinishedRuns(ctx context.Context, e *engine.Engine, name string, isSource bool) (ids []string, err error) {
	if !isSource {
		run, err := e.Run(ctx, name)
		if err != nil || run.Ended() {
			return nil, err
		}
		return []string{run.ID}, nil
	}
	open, err := ledger.OpenRuns(ctx, e.Pool, name)
	for _, run := range slices.Backward(open) {
		ids = append(ids, run.ID)
	}
	return ids, err
}
