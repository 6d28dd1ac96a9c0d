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
		Short: "List, confirm, retry, resolve or discard local edits that the source does not have yet",
	}
	command.AddCommand(outboxListCommand(a), outboxConfirmCommand(a), outboxRetryCommand(a), outboxResolveCommand(a), outboxDiscardCommand(a))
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
			filter.Source = strings.Join(args, "")
			e, err := a.openOutbox(command.Context(), filter.Source)
			if err != nil {
				return err
			}
			defer e.Close()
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
	command.Flags().StringVar(&filter.State, "state", "", "only those in this `state`: pending, held, conflict, rejected or ignored")
	command.Flags().StringVar(&filter.Transaction, "transaction", "", "only the held ones of this `transaction`")
	command.Flags().IntVar(&filter.Limit, "limit", 0, "at most this many, the oldest first")
	return command
}

// openOutbox is openFor, but also takes a source that is left only in the outbox.
func (a *app) openOutbox(ctx context.Context, source string) (*engine.Engine, error) {
	if source == "" {
		return a.openFor(ctx, nil)
	}
	cfg, err := a.config()
	if err != nil {
		return nil, err
	}
	_, unknown := pickSources(cfg, []string{source})
	e, err := a.openDatabase(ctx, cfg)
	if err != nil || unknown == nil {
		return e, cmp.Or(unknown, err)
	}
	if has, err := e.Outbox.Has(ctx, source); !has {
		e.Close()
		return nil, cmp.Or(err, unknown)
	}
	return e, nil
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
	told := map[string]bool{}
	for _, op := range operations {
		if op.State == outbox.Held && !told[op.Transaction] {
			told[op.Transaction] = true
			a.out.printf("\n%s held: %s\n  freshet outbox confirm --transaction %[3]s\n  freshet outbox discard --transaction %[3]s\n",
				plural(op.HeldTogether, "operation"), oneLine(op.Error), oneLine(op.Transaction))
		}
		if op.Error == "" || op.State == outbox.Held {
			continue
		}
		a.out.printf("\n%s: %s\n", op.ID[:8], oneLine(op.Error))
		if op.State != outbox.Conflict && op.State != outbox.Ignored || len(op.Server) == 0 {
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

func outboxConfirmCommand(a *app) *cobra.Command {
	pick := operationPicker{confirms: true}
	return pick.flags(&cobra.Command{
		Use:   "confirm OPERATION...",
		Short: "Let edits go that confirm_over has held",
		Example: `  freshet outbox confirm --transaction 7421-1797734135
  freshet outbox confirm --all --source shop`,
		RunE: func(command *cobra.Command, args []string) error {
			return a.changeOperations(command.Context(), pick, args, "confirmed", func(ctx context.Context, e *engine.Engine, id string) error {
				return e.Outbox.Confirm(ctx, id)
			})
		},
	})
}

func outboxRetryCommand(a *app) *cobra.Command {
	var pick operationPicker
	return pick.flags(&cobra.Command{
		Use:   "retry [OPERATION...]",
		Short: "Have operations sent again by a running worker or the next sync",
		Long: `Retry makes rejected, conflicting and ignored operations pending again, and ends
the backoff of pending ones. With no operation named, it retries all but held ones.`,
		RunE: func(command *cobra.Command, args []string) error {
			pick.all = pick.all || len(args) == 0
			return a.changeOperations(command.Context(), pick, args, "retried", func(ctx context.Context, e *engine.Engine, id string) error {
				return e.Outbox.Retry(ctx, id)
			})
		},
	})
}

func outboxDiscardCommand(a *app) *cobra.Command {
	pick := operationPicker{withHeld: true}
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
	// withHeld has --all take held operations too, and confirms has it confirm them in one step.
	withHeld, confirms bool
}

func (p *operationPicker) flags(command *cobra.Command) *cobra.Command {
	command.Flags().BoolVar(&p.all, "all", false, "take all operations, in place of named ones")
	command.Flags().StringVar(&p.filter.Source, "source", "", "with --all, only those of this `source`")
	command.Flags().StringVar(&p.filter.Entity, "entity", "", "with --all, only those of this `entity`")
	command.Flags().StringVar(&p.filter.Transaction, "transaction", "", "take the held operations of this `transaction`")
	command.Flags().StringVar(&p.filter.State, "state", "", "with --all, only those in this `state`")
	return command
}

// changeOperations goes on past an operation that refuses, and then fails.
func (a *app) changeOperations(ctx context.Context, pick operationPicker, ids []string, done string,
	change func(context.Context, *engine.Engine, string) error,
) error {
	if pick.all = pick.all || pick.filter.Transaction != ""; pick.all == (len(ids) > 0) {
		return usagef(`name operations by their ids, as "freshet outbox list" shows them, or give --all; not both`)
	}
	if !pick.all && pick.filter != (outbox.Filter{}) {
		return usagef("--entity, --source and --state go with --all, not with named operations")
	}
	e, err := a.openOutbox(ctx, pick.filter.Source)
	if err != nil {
		return err
	}
	defer e.Close()
	var confirmed []string
	if pick.all && pick.confirms {
		confirmed, err = e.Outbox.ConfirmAll(ctx, pick.filter)
	} else if pick.all {
		ids, err = e.Outbox.Pick(ctx, pick.filter, pick.withHeld)
	}
	if err != nil {
		return err
	}
	changed := append([]string{}, confirmed...)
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
