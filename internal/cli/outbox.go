package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

func outboxCommand(a *app) *cobra.Command {
	command := &cobra.Command{
		Use:   "outbox",
		Short: "List, retry, resolve or discard local edits that the source does not have yet",
	}
	command.AddCommand(outboxListCommand(a), outboxRetryCommand(a), outboxResolveCommand(a), outboxDiscardCommand(a))
	return command
}

func outboxListCommand(a *app) *cobra.Command {
	var filter outbox.Filter
	command := &cobra.Command{
		Use:   "list [SOURCE]",
		Short: "List the operations in order, and compare those in conflict",
		Args:  needs("at most a source", 0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			if filter.Limit < 0 {
				return usagef("--limit must not be negative")
			}
			e, err := a.openFor(command.Context(), args)
			if err != nil {
				return err
			}
			defer e.Close()
			filter.Source = strings.Join(args, "")
			operations, err := e.Outbox.List(command.Context(), filter)
			if err != nil {
				return err
			}
			if a.json {
				return a.out.printJSON(operations)
			}
			a.printOperations(operations)
			return nil
		},
	}
	command.Flags().StringVar(&filter.Entity, "entity", "", "only those of this `entity`")
	command.Flags().StringVar(&filter.State, "state", "", "only those in this `state`: pending, conflict or rejected")
	command.Flags().IntVar(&filter.Limit, "limit", 0, "at most this many, the oldest first")
	return command
}

func (a *app) printOperations(operations []outbox.Operation) {
	if len(operations) == 0 {
		a.out.printf("The outbox is empty.\n")
		return
	}
	list := a.out.newTable("OPERATION", "ENTITY", "ID", "KIND", "STATE", "ATTEMPTS>", "EDITED", "FIELDS")
	for _, op := range operations {
		state := op.State
		if op.Blocked {
			state = "waiting"
		}
		list.add(op.ID[:8], op.Source+"."+op.Entity, shorten(op.RecordID), string(op.Kind), state, op.Attempts, ago(op.EditedAt),
			shorten(strings.Join(slices.Sorted(maps.Keys(op.Changes)), ", ")))
	}
	a.out.printTable("", list)
	for _, op := range operations {
		if op.Error == "" {
			continue
		}
		a.out.printf("\n%s: %s\n", op.ID[:8], oneLine(op.Error))
		if op.State != outbox.Conflict || len(op.Server) == 0 {
			continue
		}
		fields := a.out.newTable("FIELD", "BASE", "LOCAL", "SOURCE")
		for _, name := range slices.Sorted(maps.Keys(op.Server)) {
			fields.add(name, shorten(string(op.Base[name])), shorten(cmp.Or(string(op.Changes[name]), "-")), shorten(string(op.Server[name])))
		}
		a.out.printTable("  ", fields)
	}
}

func shorten(text string) string {
	const longest = 48
	if runes := []rune(text); len(runes) > longest {
		return string(runes[:longest-3]) + "..."
	}
	return text
}

func outboxRetryCommand(a *app) *cobra.Command {
	var pick operationPicker
	return pick.flags(&cobra.Command{
		Use:   "retry [OPERATION...]",
		Short: "Have operations sent again by a running worker or the next sync",
		Long: `Retry makes rejected and conflicting operations pending again, and ends the
backoff of pending ones. With no operation named, it retries all.`,
		RunE: func(command *cobra.Command, args []string) error {
			pick.all = pick.all || len(args) == 0
			return a.changeOperations(command.Context(), pick, args, "retried", func(ctx context.Context, e *engine.Engine, id string) error {
				return e.Outbox.Retry(ctx, id)
			})
		},
	})
}

func outboxDiscardCommand(a *app) *cobra.Command {
	var pick operationPicker
	return pick.flags(&cobra.Command{
		Use:   "discard OPERATION...",
		Short: "Give up edits, and return their rows to what the source has",
		RunE: func(command *cobra.Command, args []string) error {
			return a.changeOperations(command.Context(), pick, args, "discarded", func(ctx context.Context, e *engine.Engine, id string) error {
				_, err := e.Outbox.Resolve(ctx, id, loaders.Discard, nil)
				return err
			})
		},
	})
}

var choices = []string{"server", "client", "merged", "defer", "discard"}

func outboxResolveCommand(a *app) *cobra.Command {
	var pick operationPicker
	var accept, valuesText string
	command := &cobra.Command{
		Use:   "resolve OPERATION... --accept server|client|merged|defer|discard",
		Short: "Decide on operations that are in conflict or rejected",
		Long: `Resolve decides on operations that wait for a person:

  server   keep the source's record and give up the edit
  client   force the edit
  merged   send the edit with --values laid over it, based on the source's record
  defer    leave it as it is
  discard  give up the edit

With --all it takes those in conflict, unless --state names another state.
A running worker, or the next sync, sends what is to be sent.`,
		Example: `  freshet outbox resolve 3f2a9c1e --accept client
  freshet outbox resolve 3f2a9c1e --accept merged --values '{"name": "Ada L."}'`,
		RunE: func(command *cobra.Command, args []string) error {
			if last := len(args) - 1; accept == "" && last >= 0 && slices.Contains(choices, args[last]) {
				accept, args = args[last], args[:last]
			}
			var values usertable.Values
			if valuesText != "" {
				if accept = cmp.Or(accept, "merged"); json.Unmarshal([]byte(valuesText), &values) != nil || values == nil {
					return usagef(`--values must be a JSON object of fields, such as '{"name": "Ada"}'`)
				}
			}
			switch {
			case accept == "":
				return usagef("say what to keep with --accept: %s", strings.Join(choices, ", "))
			case !slices.Contains(choices, accept):
				return usagef("--accept: unknown choice %q%s", accept, config.Hint(accept, choices))
			case (accept == "merged") != (values != nil):
				return usagef("--accept merged needs --values, and no other choice takes them")
			}
			if pick.all {
				pick.filter.State = cmp.Or(pick.filter.State, outbox.Conflict)
			}
			return a.changeOperations(command.Context(), pick, args, "resolved", func(ctx context.Context, e *engine.Engine, id string) error {
				_, err := e.Outbox.Resolve(ctx, id, loaders.Choice(accept), values)
				return err
			})
		},
	}
	command.Flags().StringVar(&accept, "accept", "", "the `choice`: "+strings.Join(choices, ", "))
	command.Flags().StringVar(&valuesText, "values", "", "the merged fields, as a `JSON` object")
	return pick.flags(command)
}

// operationPicker holds the flags that select operations in place of their ids.
type operationPicker struct {
	all    bool
	filter outbox.Filter
}

func (p *operationPicker) flags(command *cobra.Command) *cobra.Command {
	command.Flags().BoolVar(&p.all, "all", false, "take all operations, in place of named ones")
	command.Flags().StringVar(&p.filter.Source, "source", "", "with --all, only those of this `source`")
	command.Flags().StringVar(&p.filter.State, "state", "", "with --all, only those in this `state`")
	return command
}

// changeOperations goes on past an operation that refuses, and then fails.
func (a *app) changeOperations(ctx context.Context, pick operationPicker, ids []string, done string,
	change func(context.Context, *engine.Engine, string) error,
) error {
	if pick.all == (len(ids) > 0) {
		return usagef(`name operations by their ids, as "freshet outbox list" shows them, or give --all; not both`)
	}
	if !pick.all && pick.filter != (outbox.Filter{}) {
		return usagef("--source and --state go with --all, not with named operations")
	}
	var source []string
	if pick.filter.Source != "" {
		source = append(source, pick.filter.Source)
	}
	e, err := a.openFor(ctx, source)
	if err != nil {
		return err
	}
	defer e.Close()
	if pick.all {
		operations, err := e.Outbox.List(ctx, pick.filter)
		if err != nil {
			return err
		}
		// From the last, so that giving up one never has a worker send the next.
		for _, op := range slices.Backward(operations) {
			ids = append(ids, op.ID)
		}
	}
	changed := []string{}
	var refusals []error
	for _, id := range ids {
		err := change(ctx, e, id)
		unknown, _ := errors.AsType[*engine.UnknownError](err)
		switch {
		case err == nil:
			changed = append(changed, id)
		case ctx.Err() != nil:
			return ctx.Err()
		case unknown == nil || unknown.Kind != "operation":
			refusals = append(refusals, fmt.Errorf("%s: %w", id, err))
		case !pick.all: // else it has left the outbox meanwhile
			refusals = append(refusals, fmt.Errorf(`%w; see "freshet outbox list"`, err))
		}
	}
	switch {
	case len(changed) == 0 && len(refusals) > 0:
	case a.json:
		refusals = append(refusals, a.out.printJSON(map[string]any{done: changed}))
	default:
		a.out.printf("%s %s.\n", plural(len(changed), "operation"), done)
	}
	return errors.Join(refusals...)
}
