// Package meadowtest runs the real Meadow server, from npm, for tests and benchmarks.
package meadowtest

import (
	"bufio"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// packages are versions that work together on Node 20.
var packages = []string{
	"--before=2026-04-09",
	"fable@3.1.67", "meadow@2.0.33", "meadow-endpoints@4.0.15", "meadow-connection-postgresql@1.0.2", "orator@6.0.4",
	"orator-serviceserver-restify@2.0.10", "orator-authentication@1.0.0", "meadow-integration@1.0.24",
}

//go:embed testdata/server.js
var serverScript string

// Node returns a command that runs a script with Meadow's packages at hand.
func Node(script string, args ...string) (*exec.Cmd, error) {
	dir, err := testenv.InstallNPM(packages...)
	if err != nil {
		return nil, err
	}
	cmd := exec.Command("node", append([]string{"--no-deprecation", "--eval", script, "--"}, args...)...)
	// Meadow reads a timestamp without a zone as local time.
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), "TZ=UTC"), os.Stderr
	return cmd, nil
}

// Server is one Node process. It ends with the process that started it.
type Server struct {
	mu      sync.Mutex
	cmd     *exec.Cmd
	mounts  io.WriteCloser
	answers *bufio.Scanner
	mounted int
}

// Start starts a server with nothing mounted.
func Start() (*Server, error) {
	cmd, err := Node(serverScript)
	if err != nil {
		return nil, err
	}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	return &Server{cmd: cmd, mounts: stdin, answers: bufio.NewScanner(stdout)}, cmd.Start()
}

// Mount serves Model from a database and returns the base URL. With a password,
// any user who gives it may log in, and nobody else may read.
func (s *Server) Mount(databaseURL, password string) (string, error) {
	database, err := Settings(databaseURL)
	if err != nil {
		return "", err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mounted++
	mount := map[string]any{"Prefix": fmt.Sprintf("%d.0", s.mounted), "Database": database, "Model": Model(), "Password": password}
	if err := json.NewEncoder(s.mounts).Encode(mount); err != nil {
		return "", err
	}
	for s.answers.Scan() {
		if url, ok := strings.CutPrefix(s.answers.Text(), "mounted "); ok {
			return url, nil
		}
	}
	return "", errors.New("the Meadow server ended; its output is above")
}

// Close ends the server.
func (s *Server) Close() error { return errors.Join(s.mounts.Close(), s.cmd.Wait()) }

// Settings returns a database's URL as the settings of Meadow's PostgreSQL provider.
func Settings(databaseURL string) (map[string]any, error) {
	c, err := pgconn.ParseConfig(databaseURL)
	if err != nil {
		return nil, err
	}
	return map[string]any{"Server": c.Host, "Port": c.Port, "User": c.User, "Password": c.Password, "Database": c.Database}, nil
}
