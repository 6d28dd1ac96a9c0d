// Command withservers runs a command with one PostgreSQL and one Redis for all
// of its tests to share. It starts those that the environment does not name.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func main() {
	err := run(os.Args[1:])
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(max(1, exit.ExitCode()))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(argv []string) error {
	if len(argv) == 0 {
		return errors.New("usage: withservers COMMAND [ARGUMENT...]")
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
