package feed_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet"
	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

// mirror has the read-only source shop, whose answers the test writes itself,
// and the local source notes.
type mirror struct {
	*testing.T
	*engine.Engine
}

func newMirror(t *testing.T) mirror {
	list := &loaders.List{Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) { return loaders.Page{}, nil }}
	fields := []loaders.Field{{Name: "id", Type: loaders.Integer}, {Name: "n", Type: loaders.Integer}, {Name: "plan", Type: loaders.JSON}}
	e := testengine.Open(t, testengine.Config(t,
		loaders.Source{Name: "shop", Entities: []loaders.Entity{
			{Name: "users", Fields: fields, List: list},
			{Name: "seats", Key: []string{"org", "id"}, Fields: append(fields, loaders.Field{Name: "org", Type: loaders.Text}), List: list},
		}},
		loaders.Source{Name: "notes", Local: true, Entities: []loaders.Entity{{Name: "notes", Fields: fields}}}))
	require.NoError(t, e.Apply(t.Context()))
	return mirror{t, e}
}

func (m mirror) exec(sql string, args ...any) {
	_, err := m.Pool.Exec(m.Context(), sql, args...)
	require.NoError(m, err)
}

// load writes a batch of shop as a worker does.
func (m mirror) load(entity string, fill func(b *store.Batch, began time.Time)) error {
	t, err := m.Table(m.Context(), "shop", entity)
	if err != nil {
		return err
	}
	began, err := db.Now(m.Context(), m.Pool)
	if err != nil {
		return err
	}
	batch := store.NewBatch(t, catalog.ListLoader)
	fill(batch, began)
	_, err = m.Store.Write(m.Context(), batch)
	return err
}

// loadAtRandom has the source change, delete or bring back a few records.
func (m mirror) loadAtRandom(r *rand.Rand) error {
	entity := []string{"users", "seats"}[r.IntN(2)]
	return m.load(entity, func(b *store.Batch, began time.Time) {
		for range 1 + r.IntN(4) {
			record := map[string]any{"id": r.IntN(12), "org": []string{`a"b`, "é,"}[r.IntN(2)], "n": r.IntN(3), "plan": randomField(r)}
			if r.IntN(6) == 0 {
				record["n"] = "rescued " + strconv.Itoa(r.IntN(2))
			}
			if r.IntN(6) == 0 {
				record["inferred"+strconv.Itoa(r.IntN(3))] = r.IntN(3)
			}
			text := encode(m.T, record)
			if id, _ := b.Table().RecordID(text); r.IntN(8) == 0 {
				b.AddGone(id, began)
			} else {
				b.AddRecords([]json.RawMessage{text}, began)
			}
		}
	})
}

// editAtRandom makes SQL edits in a transaction that takes its id early, ends
// late and sometimes rolls back.
func (m mirror) editAtRandom(r *rand.Rand, table string) error {
	ctx := m.Context()
	tx, err := m.Pool.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx)
	batch := &pgx.Batch{}
	batch.Queue(`SELECT pg_current_xact_id(), pg_sleep($1)`, r.Float64()/200)
	id := r.IntN(12)
	for range 1 + r.IntN(3) {
		plan := string(encode(m.T, randomField(r)))
		switch r.IntN(5) {
		case 0:
			batch.Queue(`DELETE FROM `+table+` WHERE id = $1`, id)
		case 1:
			batch.Queue(`UPDATE `+table+` SET n = n + 1 WHERE id = $1`, id)
		default:
			batch.Queue(`INSERT INTO `+table+` (id, n, plan) VALUES ($1, 0, $2) ON CONFLICT (id) DO UPDATE SET plan = excluded.plan`, id, plan)
		}
	}
	batch.Queue(`SELECT pg_sleep($1)`, r.Float64()/200)
	if err := tx.SendBatch(ctx, batch).Close(); err != nil || r.IntN(6) == 0 {
		return err
	}
	return tx.Commit(ctx)
}

type client struct {
	source, cursor string
	limit          int
	records        freshet.Records
}

func (c *client) poll(t testing.TB, f *feed.Feed) (more bool) {
	page, err := f.Read(t.Context(), c.source, c.cursor, c.limit)
	require.NoError(t, err)
	apply(t, c.records, page.Updates)
	c.cursor = page.Cursor
	return page.More
}

// requireEqualsTables compares the live records, to which a null field and an
// absent one are the same.
func (m mirror) requireEqualsTables(c *client) {
	source, err := m.Catalog.Source(m.Context(), c.source)
	require.NoError(m, err)
	for _, entity := range source.Entities {
		t, err := m.Table(m.Context(), c.source, entity.Name)
		require.NoError(m, err)
		want := testengine.Value[map[string]map[string]any](m.T, m.Engine, fmt.Sprintf(`
			SELECT jsonb_object_agg(%s, (SELECT jsonb_object_agg(key, value) FROM jsonb_each(to_jsonb(t)) WHERE value <> 'null'))
			FROM %s t WHERE _deleted_at IS NULL`, t.IDSQL("t"), t.SQL()))
		got := map[string]map[string]any{}
		for id, record := range c.records[entity.Name] {
			if record["_deleted_at"] != nil {
				continue
			}
			got[id] = map[string]any{}
			for name, value := range record {
				if value != nil && name != "_id" {
					got[id][name] = value
				}
			}
		}
		require.NotEmpty(m, want)
		require.Equal(m, want, got, "%s, %d at a time", t, c.limit)
	}
}

func TestAClientThatAppliesTheFeedEqualsTheTablesUnderConcurrentWriters(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			m := newMirror(t)
			f := feed.New(m.Pool)
			var clients []*client
			for _, source := range []string{"shop", "notes"} {
				clients = append(clients, &client{source, "now", 1000, freshet.Records{}})
				clients[len(clients)-1].poll(t, f)
			}

			var writers errgroup.Group
			for i, write := range []func(*rand.Rand) error{
				m.loadAtRandom, m.loadAtRandom,
				func(r *rand.Rand) error { return m.editAtRandom(r, "shop.users") },
				func(r *rand.Rand) error { return m.editAtRandom(r, "notes.notes") },
				func(r *rand.Rand) error { return m.editAtRandom(r, "notes.notes") },
			} {
				r := rand.New(rand.NewPCG(seed, uint64(i)))
				writers.Go(func() (err error) {
					for n := 0; n < 60 && err == nil; n++ {
						err = write(r)
					}
					return err
				})
			}
			done := make(chan error, 1)
			go func() { done <- writers.Wait() }()

			// Further clients keep joining, and page through a state that changes.
			r := rand.New(rand.NewPCG(seed, 99))
			for polls := 0; len(done) == 0; polls++ {
				if polls%15 == 0 && len(clients) < 16 {
					clients = append(clients, &client{clients[r.IntN(2)].source, "", 2 + r.IntN(20), freshet.Records{}})
				}
				clients[r.IntN(len(clients))].poll(t, f)
			}
			require.NoError(t, <-done)
			for _, c := range clients {
				// Twice, because More is only a hint.
				for range 2 {
					for c.poll(t, f) {
						continue
					}
				}
				m.requireEqualsTables(c)
			}
		})
	}
}

func TestATransactionsUpdatesAreItsOwnChangesFolded(t *testing.T) {
	t.Parallel()
	m := newMirror(t)
	m.exec(`INSERT INTO notes.notes (id, n, plan) VALUES (1, 1, '{"a": 1, "b": 1}')`)
	tx, err := m.Pool.Begin(t.Context())
	require.NoError(t, err)
	defer tx.Rollback(t.Context())
	updates, err := feed.OfTransaction(t.Context(), tx, "notes")
	require.NoError(t, err)
	require.Nil(t, updates)

	_, err = tx.Exec(t.Context(), `UPDATE notes.notes SET plan = plan - 'a'; UPDATE notes.notes SET n = 2, plan = plan`)
	require.NoError(t, err)
	m.exec(`INSERT INTO notes.notes (id) VALUES (2)`)
	updates, err = feed.OfTransaction(t.Context(), tx, "notes")
	require.NoError(t, err)
	require.JSONEq(t, `{"notes": [{"_id": "1", "n": 2, "plan": {"a": null}}]}`, string(encode(t, updates)))
}
