// Command ratelimit measures how much of a rate limit several worker processes
// use, and whether the source ever sees more than the limit in one window.
//
//	go run ./bench/ratelimit -rate 50 -per 1s -latency 100ms -windows 30
//
// It starts its own PostgreSQL, Redis and source on loopback, and exits with 1
// if the limit is exceeded or under 90% of it is used.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

var (
	workers = flag.Int("workers", 3, "worker processes")
	rate    = flag.Int("rate", 50, "requests allowed in a window")
	per     = flag.Duration("per", time.Second, "length of the window")
	windows = flag.Int("windows", 30, "windows' worth of requests to make")
	latency = flag.Duration("latency", 100*time.Millisecond, "the source's time to answer")
	binary  = flag.String("freshet", "", "the freshet binary; default: build it")
)

const configuration = `
database_url: %q
redis_url: %q
log_level: warn
sources:
  bench:
    base_url: %s
    rate_limit: %d/%s
    entities:
      items:
        list: {path: /items}
        loaders:
          detail: {path: "/items/{id}", fields: {detail: text}}
`

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "ratelimit:", err)
		os.Exit(1)
	}
}

func run() error {
	if *rate < 1 || *windows < 2 || *workers < 1 {
		return errors.New("-rate and -workers must be at least 1, and -windows at least 2")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	dir, err := os.MkdirTemp("", "freshet-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if *binary == "" {
		*binary = filepath.Join(dir, "freshet")
		if err := command(ctx, "go", "build", "-o", *binary, "github.com/freshet-sync/freshet/cmd/freshet").Run(); err != nil {
			return fmt.Errorf("build freshet: %w", err)
		}
	}
	postgres, err := testenv.StartPostgres()
	if err != nil {
		return err
	}
	defer postgres.Close()
	redis, err := testenv.StartRedis()
	if err != nil {
		return err
	}
	defer redis.Close()
	api := &source{items: *rate**windows - 1, latency: *latency} // the list is one request too
	server := httptest.NewServer(api)
	defer server.Close()

	file := filepath.Join(dir, "freshet.yaml")
	if err := os.WriteFile(file, fmt.Appendf(nil, configuration, postgres.URL, redis.URL, server.URL, *rate, *per), 0o600); err != nil {
		return err
	}
	if err := syncWithFleet(ctx, file); err != nil {
		return err
	}
	return report(api.arrived())
}

func syncWithFleet(ctx context.Context, file string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute+5*time.Duration(*windows)**per)
	defer cancel()
	for range *workers {
		worker := command(ctx, *binary, "worker", "-c", file)
		if err := worker.Start(); err != nil {
			return fmt.Errorf("start a worker: %w", err)
		}
		defer func() {
			_ = worker.Process.Signal(syscall.SIGTERM)
			_ = worker.Wait()
		}()
	}
	if output, err := exec.CommandContext(ctx, *binary, "sync", "--no-worker", "-c", file).CombinedOutput(); err != nil { //nolint:gosec // the user's own flag
		return fmt.Errorf("sync: %w\n%s", err, output)
	}
	return nil
}

func command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...) //nolint:gosec // the user's own flag
	cmd.Stderr = os.Stderr
	return cmd
}

func report(arrivals []time.Time) error {
	if len(arrivals) <= *rate {
		return fmt.Errorf("only %d requests arrived", len(arrivals))
	}
	fullest := 0
	for first, last := 0, 0; last < len(arrivals); last++ {
		for arrivals[last].Sub(arrivals[first]) >= *per {
			first++
		}
		fullest = max(fullest, last-first+1)
	}
	// The first window's budget is there from the start, so it earns no credit.
	elapsed := arrivals[len(arrivals)-1].Sub(arrivals[0])
	used := float64(len(arrivals)-*rate) / (float64(*rate) * elapsed.Seconds() / per.Seconds())

	fmt.Printf("%d workers, limit %d/%s, source latency %s\n", *workers, *rate, *per, *latency)
	fmt.Printf("%d requests in %.1f s: %.1f%% of the limit; fullest window %d\n", len(arrivals), elapsed.Seconds(), 100*used, fullest)
	switch {
	case fullest > *rate:
		return errors.New("the limit was exceeded")
	case used < 0.9:
		return errors.New("under 90% of the limit was used")
	}
	return nil
}
