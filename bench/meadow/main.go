// Command meadow times an Initial clone by Freshet and by meadow-integration's
// own cloner, from one real Meadow server into one PostgreSQL.
//
//	go run ./bench/meadow [-rows 20000] [-runs 3]
//
// Each time is that of a whole process, into a new database. A clone counts only
// if it equals the source in every column.
package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/embedded"
	"github.com/freshet-sync/freshet/internal/testing/meadowtest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

//go:embed clone.js
var cloneScript string

var (
	rows     = flag.Int("rows", 20_000, "rows at the source")
	runs     = flag.Int("runs", 3, "runs of each tool")
	pageSize = flag.Int("page-size", 1000, "page size of both tools")
	binary   = flag.String("freshet", "", "Freshet's binary (default: build ./cmd/freshet)")
)

func main() {
	flag.Parse()
	if *rows < 1 || *runs < 1 || *pageSize < 1 {
		fmt.Fprintln(os.Stderr, "-rows, -runs and -page-size must be at least 1")
		os.Exit(2)
	}
	if err := run(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// bench holds what both tools share.
type bench struct {
	dir, postgres, redis, api string
	source                    []string
}

func run(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "freshet-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if *binary == "" {
		*binary = filepath.Join(dir, "freshet")
		if _, err := timed(exec.CommandContext(ctx, "go", "build", "-o", *binary, "github.com/freshet-sync/freshet/cmd/freshet")); err != nil {
			return err
		}
	}
	if *binary, err = filepath.Abs(*binary); err != nil {
		return err
	}
	postgres, err := embedded.Postgres(ctx, filepath.Join(dir, "data")) // commits durably, unlike the server of the tests
	if err != nil {
		return err
	}
	defer postgres.Close()
	redis, err := testenv.StartRedis()
	if err != nil {
		return err
	}
	defer redis.Close()
	server, err := meadowtest.Start()
	if err != nil {
		return err
	}
	defer server.Close()

	b := &bench{dir: dir, postgres: postgres.URL, redis: redis.URL}
	if err := b.seed(ctx, server); err != nil {
		return err
	}
	return b.compare(ctx)
}

func (b *bench) seed(ctx context.Context, server *meadowtest.Server) error {
	source, err := b.database(ctx, "source")
	if err != nil {
		return err
	}
	if err := execute(ctx, source, meadowtest.Tables+";"+meadowtest.AddBooks(fmt.Sprintf("SELECT generate_series(1, %d)", *rows))); err != nil {
		return err
	}
	if b.source, err = books(ctx, source); err != nil {
		return err
	}
	if b.api, err = server.Mount(source, ""); err != nil {
		return err
	}
	job, err := json.Marshal(map[string]any{
		"Source": map[string]any{"ServerURL": b.api}, "SchemaPath": "model.json",
		"Sync": map[string]any{"PageSize": *pageSize, "SyncEntityList": []string{"Book"}},
	})
	return errors.Join(err,
		os.WriteFile(filepath.Join(b.dir, "model.json"), meadowtest.Model(), 0o600),
		os.WriteFile(filepath.Join(b.dir, ".meadow.config.json"), job, 0o600))
}

func (b *bench) compare(ctx context.Context) error {
	tools := []struct {
		name    string
		command func(ctx context.Context, database string) (*exec.Cmd, error)
		times   []time.Duration
	}{{name: "meadow-integration", command: b.original}, {name: "freshet", command: b.freshet}}
	for run := range *runs {
		for i := range tools {
			tool := &tools[i]
			database, err := b.database(ctx, fmt.Sprintf("clone_%d_%d", run, i))
			if err != nil {
				return err
			}
			cmd, err := tool.command(ctx, database)
			if err != nil {
				return err
			}
			took, err := timed(cmd)
			if err == nil {
				err = b.check(ctx, database)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", tool.name, err)
			}
			tool.times = append(tool.times, took.Round(time.Millisecond))
		}
	}
	fmt.Printf("Initial clone of %d rows in pages of %d, median of %d\n", *rows, *pageSize, *runs)
	for _, tool := range tools {
		fmt.Printf("%-20s %8.2f s  %v\n", tool.name, median(tool.times), tool.times)
	}
	fmt.Printf("%-20s %8.1f x\n", "ratio", median(tools[0].times)/median(tools[1].times))
	return nil
}

func (b *bench) original(_ context.Context, database string) (*exec.Cmd, error) {
	settings, err := meadowtest.Settings(database)
	if err != nil {
		return nil, err
	}
	job, err := json.Marshal(map[string]any{
		"ServerURL": b.api, "Database": settings, "SchemaPath": filepath.Join(b.dir, "model.json"), "Mode": "Initial", "PageSize": *pageSize,
	})
	if err != nil {
		return nil, err
	}
	return meadowtest.Node(cloneScript, string(job))
}

func (b *bench) freshet(ctx context.Context, database string) (*exec.Cmd, error) {
	cmd := exec.CommandContext(ctx, *binary, "data-clone", "--sync_mode", "Initial", "--database-url", database, "--redis-url", b.redis)
	cmd.Dir, cmd.Env = b.dir, []string{"HOME=" + b.dir} // so that no job or setting of the user's is merged in
	return cmd, nil
}

func (b *bench) check(ctx context.Context, database string) error {
	clone, err := books(ctx, database)
	if err != nil {
		return err
	}
	if len(clone) != len(b.source) {
		return fmt.Errorf("the clone has %d rows of %d", len(clone), len(b.source))
	}
	for i, want := range b.source {
		if clone[i] != want {
			return fmt.Errorf("the clone has\n%s\nfor\n%s", clone[i], want)
		}
	}
	return nil
}

// database creates a database and returns its URL.
func (b *bench) database(ctx context.Context, name string) (string, error) {
	address, err := url.Parse(b.postgres)
	if err != nil {
		return "", err
	}
	address.Path = "/" + name
	return address.String(), execute(ctx, b.postgres, "CREATE DATABASE "+name)
}

func execute(ctx context.Context, database, sql string) error {
	conn, err := pgx.Connect(ctx, database)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

func books(ctx context.Context, database string) ([]string, error) {
	conn, err := pgx.Connect(ctx, database)
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	return meadowtest.Books(ctx, conn, `"Book"`)
}

func timed(cmd *exec.Cmd) (time.Duration, error) {
	cmd.Stderr = nil
	began := time.Now()
	out, err := cmd.CombinedOutput()
	if err != nil {
		return 0, fmt.Errorf("%w\n%s", err, out)
	}
	return time.Since(began), nil
}

func median(times []time.Duration) float64 {
	sorted := slices.Sorted(slices.Values(times))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]).Seconds() / 2
}
