package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/cli/dataclone"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func dataCloneCommand(a *app) *cobra.Command {
	var flags dataclone.Flags
	command := &cobra.Command{
		Use:     "data-clone",
		Aliases: []string{"clone"},
		Short:   "Clone a Meadow API, with the flags and files of mdwint data-clone",
		Long: `Data-clone runs a job written for "mdwint data-clone", into PostgreSQL.

It reads ` + dataclone.FileName + ` from the home folder, this folder and .config/, in rising
order of precedence. A job that names no destination uses Freshet's database_url.
Flags may be spelled with underscores, as in --api_server.`,
		Example: `  freshet data-clone --api_server https://meadow.example.com/1.0/ --schema_path Model-Extended.json \
    --db_provider PostgreSQL --db_host 127.0.0.1 --db_username app --db_name books --sync_mode Ongoing`,
		// The flags are parsed below, after those that pflag cannot read are spelled out.
		DisableFlagParsing: true,
	}
	flags.Add(command.Flags())
	command.RunE = func(command *cobra.Command, args []string) error {
		command.DisableFlagParsing, a.started = false, false
		if err := command.ParseFlags(dataclone.LongForm(args)); err != nil {
			return err
		}
		if help, _ := command.Flags().GetBool("help"); help {
			return command.Help()
		}
		if command.Flags().NArg() > 0 {
			// It is not quoted, since it may be the rest of a password with a space.
			return usagef("data-clone takes only flags; put quotes around a value that holds a space")
		}
		a.started = true
		return a.clone(command.Context(), flags)
	}
	return command
}

func (a *app) clone(ctx context.Context, flags dataclone.Flags) error {
	job, err := dataclone.Load(flags, dataclone.Files())
	if err != nil {
		return err
	}
	cfg, err := a.settings()
	if err != nil {
		return err
	}
	cfg.DatabaseURL = cmp.Or(job.DatabaseURL, cfg.DatabaseURL)
	cfg.Sources = []config.Source{{Source: job.Source}}
	if job.DatabaseURL != "" && a.flags.Changed("database-url") {
		job.Notices = append(job.Notices, "--database-url: not honoured: the job names its own destination")
	}
	if cfg.DatabaseURL == "" {
		job.Notices = append(job.Notices, "the job names no destination, so the clone goes to the private database under "+cfg.DataDir)
	}
	for _, notice := range job.Notices {
		a.log.printf("%s\n", notice)
	}

	err = a.runSources(ctx, cfg, cfg.Sources, engine.Request{Kind: ledger.Sync}, true)
	if _, ok := errors.AsType[*loaders.DefinitionError](err); ok {
		return fmt.Errorf("%w\n--db_schema puts the clone into another schema", err)
	}
	// The delay paces a job that is restarted whenever it exits, so it follows a failure too.
	if job.Delay > 0 && ctx.Err() == nil && !isUsage(err) {
		a.log.printf("waiting %s before exiting\n", job.Delay)
		select {
		case <-time.After(job.Delay):
		case <-ctx.Done():
		}
	}
	return err
}
