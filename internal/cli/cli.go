// Package cli is the freshet command. Each of its commands has a file here.
//
// Results go to stdout, as one JSON value with --json; progress and logs go to
// stderr. The exit status is 0 for complete, 1 for incomplete or failed, and 2
// for bad usage or configuration.
package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/freshet-sync/freshet/internal/config"
)

// commands are listed in this order, under their groups.
var commands = []struct {
	group string
	build func(*app) *cobra.Command
}{
	{"mirror", initCommand},
	{"mirror", checkCommand},
	{"mirror", planCommand},
	{"mirror", syncCommand},
	{"look", statusCommand},
	{"look", verifyCommand},
	{"look", sqlCommand},
	{"fleet", serveCommand},
	{"fleet", workerCommand},
	{"fleet", schedulerCommand},
	{"fleet", invalidateCommand},
	{"fleet", healCommand},
	{"fleet", cancelCommand},
	{"more", outboxCommand},
	{"more", replicateCommand},
	{"more", dataCloneCommand},
	{"more", schemaCommand},
	{"more", versionCommand},
}

var groups = []*cobra.Group{
	{ID: "mirror", Title: "Mirror an API:"},
	{ID: "look", Title: "Look at the mirror:"},
	{ID: "fleet", Title: "Keep it fresh:"},
	{ID: "more", Title: "More:"},
}

// Main runs the command and ends the process. The first signal asks the command
// to stop; a second one ends it at once.
func Main(args []string, options Options) {
	stopping := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		stopping = append(stopping, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), stopping...)
	context.AfterFunc(ctx, stop)
	// A closed pipe must not end the process before it has stopped its servers.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	// A load makes much garbage beside few live megabytes, so the collector would
	// run every few pages. This is never touched, and lets that much more gather.
	headroom := make([]byte, 32<<20)
	status := Run(ctx, args, options, os.Stdin, os.Stdout, os.Stderr)
	runtime.KeepAlive(headroom)
	os.Exit(status)
}

// Run runs the command with the given arguments and returns its exit status.
func Run(ctx context.Context, args []string, options Options, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{options: options, stdin: stdin, out: newPrinter(stdout), log: newPrinter(stderr)}
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // nil would stand for os.Args
	root.SetOut(stdout)
	root.SetErr(stderr)
	command, err := root.ExecuteContextC(ctx)
	return a.exit(ctx, command, err)
}

func (a *app) rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "freshet",
		Short: "Keep a PostgreSQL mirror of HTTP APIs fresh, with as few requests as possible",
		Example: `  freshet init https://api.example.com/users
  freshet sync
  freshet sql 'select count(*) from example.users'`,
		Version:       currentVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	a.flags = root.PersistentFlags()
	a.flags.StringVarP(&a.file, "config", "c", a.options.File, "configuration `file` (default "+config.DefaultFile+")")
	a.flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	config.AddFlags(a.flags)
	a.options.preset(a.flags)
	root.SetGlobalNormalizationFunc(dashed)
	root.SetVersionTemplate("freshet {{.Version}}\n")
	width, _ := a.out.size()
	root.SetUsageTemplate(strings.ReplaceAll(root.UsageTemplate(), ".FlagUsages ", fmt.Sprintf(".FlagUsagesWrapped %d ", width)))
	root.AddGroup(groups...)
	root.SetHelpCommandGroupID("more")
	root.SetCompletionCommandGroupID("more")
	for _, c := range commands {
		command := c.build(a)
		command.GroupID = c.group
		root.AddCommand(command)
	}
	a.prepare(root)
	return root
}

// dashed lets a flag be spelled like its key, as in --data_dir.
func dashed(_ *pflag.FlagSet, name string) pflag.NormalizedName {
	return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-"))
}

// prepare has the commands note when they start to run: an error before that is
// one of usage. One that only holds others asks for one of them.
func (a *app) prepare(command *cobra.Command) {
	run := command.RunE
	if run == nil {
		command.Args, run = cobra.ArbitraryArgs, a.askForCommand
	}
	command.RunE = func(command *cobra.Command, args []string) error {
		a.started = true
		return run(command, args)
	}
	for _, sub := range command.Commands() {
		a.prepare(sub)
	}
}

func (a *app) askForCommand(parent *cobra.Command, args []string) error {
	if len(args) == 0 {
		parent.SetOut(a.log.w)
		_ = parent.Help() // only a write can fail
		return exitStatus(statusUsage)
	}
	var names []string
	for _, sub := range parent.Commands() {
		names = append(names, sub.Name())
	}
	return usagef("unknown command %q%s", args[0], config.Hint(args[0], names))
}
