// Command replica measures the time and memory of exchanges at several sizes.
//
// For each size a publisher loads that many records of ten fields and pushes
// them to a folder, and an empty follower pulls and merges them. Then both run
// an exchange with nothing new, and one with a single new change.
package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/url"
	"os"
	"os/signal"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/embedded"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/testing/testmirror"
	"github.com/freshet-sync/freshet/loaders"
)

func main() {
	sizes := flag.String("changes", "100000,1000000", "the numbers of changes to measure")
	server := flag.String("database-url", "", "a PostgreSQL server in which to create databases (default: an embedded one)")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *sizes, *server)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, sizes, server string) error {
	dir, err := os.MkdirTemp("", "freshet-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if server == "" {
		postgres, err := embedded.Postgres(ctx, dir)
		if err != nil {
			return err
		}
		defer postgres.Close()
		server = postgres.URL
	}
	admin, err := db.Open(ctx, server, "bench")
	if err != nil {
		return err
	}
	defer admin.Close()
	fmt.Printf("%9s  %-16s %9s %10s %8s\n", "changes", "exchange", "seconds", "changes/s", "peak MB")
	for i, text := range strings.Split(sizes, ",") {
		size, err := strconv.Atoi(text)
		if err != nil || size < 1 {
			return fmt.Errorf("-changes: %q is not a positive number", text)
		}
		b := bench{admin: admin, server: server, storage: fmt.Sprintf("file://%s/log%d", dir, i), size: size}
		if err := b.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

type bench struct {
	admin           *pgxpool.Pool
	server, storage string
	size            int
}

type site struct {
	*replica.Site
	pool   *pgxpool.Pool
	mirror testmirror.Mirror
}

func (b bench) run(ctx context.Context) error {
	list := &loaders.List{Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) {
		return loaders.Page{}, loaders.ErrPermanent
	}}
	return b.withSite(ctx, loaders.Source{Name: "shop", Entities: []loaders.Entity{{Name: "users", List: list}}}, func(publisher site) error {
		return b.withSite(ctx, loaders.Source{Name: "shop", Local: true}, func(follower site) error {
			for _, round := range []struct {
				name     string
				from, to int
			}{{"all", 0, b.size}, {"nothing", 0, 0}, {"one more", b.size, b.size + 1}} {
				if err := publisher.load(ctx, round.from, round.to); err != nil {
					return err
				}
				if err := b.measure(ctx, "push "+round.name, publisher, round.to-round.from); err != nil {
					return err
				}
				if err := b.measure(ctx, "merge "+round.name, follower, round.to-round.from); err != nil {
					return err
				}
			}
			return requireEqual(ctx, publisher, follower)
		})
	})
}

func (b bench) withSite(ctx context.Context, source loaders.Source, use func(site) error) (err error) {
	name := "freshet_bench_" + strings.ToLower(rand.Text()[:8])
	address, err := url.Parse(b.server)
	if err != nil {
		return db.ErrBadURL
	}
	if _, err := b.admin.Exec(ctx, `CREATE DATABASE `+name); err != nil {
		return err
	}
	defer func() {
		_, dropErr := b.admin.Exec(context.WithoutCancel(ctx), `DROP DATABASE `+name+` WITH (FORCE)`)
		err = errors.Join(err, dropErr)
	}()
	address.Path = "/" + name
	var s site
	if s.pool, err = db.Open(ctx, address.String(), "bench"); err != nil {
		return err
	}
	defer s.pool.Close()
	if err := db.Migrate(ctx, s.pool); err != nil {
		return err
	}
	configured := config.Source{Source: source, Replicate: &config.Replicate{URL: b.storage}}
	s.mirror = testmirror.New(s.pool, replica.Define(configured))
	if _, err := s.mirror.Schema.Apply(ctx, source.Name); err != nil {
		return err
	}
	if s.Site, err = replica.New(s.pool, s.mirror.Catalog, s.mirror.Schema, s.mirror.Store, configured); err != nil {
		return err
	}
	return use(s)
}

func (s site) load(ctx context.Context, from, to int) error {
	const pageSize = 1000
	for ; from < to; from += pageSize {
		t, err := s.mirror.Catalog.Table(ctx, "shop", "users")
		if err != nil {
			return err
		}
		var records []json.RawMessage
		for n := from; n < min(from+pageSize, to); n++ {
			records = append(records, fmt.Appendf(nil, `{"id": %[1]d, "name": "User %[1]d", "email": "user%[1]d@example.com", "team_id": %[2]d,
				"active": true, "score": %[2]d.25, "city": "Lisbon", "born": "1990-05-17", "updated_at": "2024-01-02T03:04:05Z", "plan": {"seats": %[2]d}}`, n, n%97))
		}
		batch := store.NewBatch(t, catalog.ListLoader)
		batch.AddRecords(records, time.Now())
		if _, err := s.mirror.Store.Write(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

func (b bench) measure(ctx context.Context, name string, s site, want int) error {
	debug.FreeOSMemory()
	done, peak := make(chan struct{}), make(chan uint64)
	go func() { peak <- watchMemory(done) }()
	began := time.Now()
	result, err := s.Exchange(ctx, replica.Options{})
	seconds := time.Since(began).Seconds()
	close(done)
	bytes := <-peak
	if err != nil {
		return err
	}
	if moved := result.Pushed + result.Merged; moved != int64(want) {
		return fmt.Errorf("%s moved %d changes, not %d", name, moved, want)
	}
	fmt.Printf("%9d  %-16s %9.2f %10.0f %8.1f\n", b.size, name, seconds, float64(want)/seconds, float64(bytes)/1e6)
	return nil
}

// watchMemory returns the most memory that the Go runtime held of the system's.
func watchMemory(done <-chan struct{}) (peak uint64) {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	for finished := false; !finished; {
		select {
		case <-done:
			finished = true
		case <-time.After(5 * time.Millisecond):
		}
		metrics.Read(samples)
		peak = max(peak, samples[0].Value.Uint64()-samples[1].Value.Uint64())
	}
	return peak
}

func requireEqual(ctx context.Context, a, b site) error {
	var sums [2]string
	for i, s := range []site{a, b} {
		err := s.pool.QueryRow(ctx, `SELECT count(*) || ' ' || sum(hashtextextended(u::text, 0)) FROM shop.users u`).Scan(&sums[i])
		if err != nil {
			return err
		}
	}
	if sums[0] != sums[1] {
		return fmt.Errorf("the tables differ: their counts and checksums are %s and %s", sums[0], sums[1])
	}
	return nil
}
