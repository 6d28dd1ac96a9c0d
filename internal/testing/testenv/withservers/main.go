// Command withservers runs a command with one PostgreSQL and one Redis for all
// of its tests to share. It starts those that the environment does not name.
// With -postgres, the tests get that major version, as a shared server and for
// those that they start themselves.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func main() {
	postgres := flag.Int("postgres", 0, "major version of PostgreSQL, in place of the installed one")
	flag.Parse()
	err := run(*postgres, flag.Args())
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(max(1, exit.ExitCode()))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(postgres int, argv []string) error {
	if len(argv) == 0 {
		return errors.New("usage: withservers [-postgres MAJOR] COMMAND [ARGUMENT...]")
	}
	if postgres != 0 {
		if err := usePostgres(postgres); err != nil {
			return err
		}
	}
	signal.Notify(make(chan os.Signal, 1), os.Interrupt) // the command gets it too, and ends first
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = os.Environ(), os.Stdout, os.Stderr
	for variable, start := range map[string]func() (*testenv.Server, error){
		testenv.DatabaseVariable: testenv.StartPostgres,
		testenv.RedisVariable:    func() (*testenv.Server, error) { return testenv.StartRedis() },
	} {
		if os.Getenv(variable) != "" {
			continue
		}
		server, err := start()
		if err != nil {
			return err
		}
		defer server.Close()
		cmd.Env = append(cmd.Env, variable+"="+server.URL)
	}
	return cmd.Run()
}

func usePostgres(major int) error {
	bin, err := testenv.InstallPostgres(major)
	if err != nil {
		return err
	}
	version, err := exec.Command(filepath.Join(bin, "postgres"), "--version").CombinedOutput()
	if err != nil {
		return fmt.Errorf("PostgreSQL %d does not run here: %w\n%s", major, err, version)
	}
	fmt.Fprintf(os.Stderr, "Testing on %s", version)
	return errors.Join(os.Setenv("FRESHET_POSTGRES_BIN", bin), os.Unsetenv(testenv.DatabaseVariable))
}
