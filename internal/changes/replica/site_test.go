package replica

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"github.com/tinylib/msgp/msgp"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/internal/testing/testmirror"
	"github.com/freshet-sync/freshet/loaders"
)

// testSite is a database with the source "s".
type testSite struct {
	*Site
	t       *testing.T
	url     string
	source  config.Source
	watched *st.Watched
}

var follower = loaders.Source{Local: true}

func notes(more ...loaders.Field) loaders.Source {
	fields := []loaders.Field{{Name: "id", Type: loaders.Text}, {Name: "title", Type: loaders.Text}, {Name: "stars", Type: loaders.Integer}}
	return loaders.Source{Local: true, Entities: []loaders.Entity{{Name: "notes", Fields: append(fields, more...)}}}
}

// api returns a source whose records the test writes with load.
func api(entities ...loaders.Entity) loaders.Source {
	for i := range entities {
		entities[i].List = &loaders.List{Page: noPage}
	}
	return loaders.Source{Entities: entities}
}

func noPage(context.Context, loaders.PageRequest) (loaders.Page, error) {
	return loaders.Page{}, loaders.ErrPermanent
}

func bucket(t *testing.T) config.Replicate { return config.Replicate{URL: st.Memory(t).URL} }

func newSite(t *testing.T, source loaders.Source, where config.Replicate) *testSite {
	return openSite(t, testenv.Database(t), source, where)
}

// openSite also stands for a restart with another configuration.
func openSite(t *testing.T, url string, source loaders.Source, where config.Replicate) *testSite {
	t.Helper()
	pool := openPool(t, url)
	source.Name = "s"
	s := &testSite{t: t, url: url, source: config.Source{Source: source, Replicate: &where}}
	mirror := testmirror.New(pool, Define(s.source))
	_, err := mirror.Schema.Apply(t.Context(), "s")
	require.NoError(t, err)
	s.Site, err = New(pool, mirror.Catalog, mirror.Schema, mirror.Store, s.source)
	require.NoError(t, err)
	s.watched = &st.Watched{Storage: s.files}
	s.files = s.watched
	return s
}

func openPool(t *testing.T, url string) *pgxpool.Pool {
	pool, err := db.Open(t.Context(), url, "test")
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	require.NoError(t, db.Migrate(t.Context(), pool))
	return pool
}

func (s *testSite) exec(sql string, args ...any) {
	s.t.Helper()
	_, err := s.pool.Exec(s.t.Context(), sql, args...)
	require.NoError(s.t, err)
}

// query returns each row as the JSON array of its columns.
func (s *testSite) query(sql string) []string {
	s.t.Helper()
	rows, _ := s.pool.Query(s.t.Context(), `SELECT (SELECT jsonb_agg(value) FROM json_each(to_json(q)))::text FROM (`+sql+`) q`)
	lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
	require.NoError(s.t, err)
	return lines
}

func (s *testSite) has(sql string, want ...string) {
	s.t.Helper()
	require.Equal(s.t, strings.Join(want, "\n"), strings.Join(s.query(sql), "\n"), sql)
}

func (s *testSite) exchange() Result {
	s.t.Helper()
	result, err := s.Exchange(s.t.Context(), Options{})
	require.NoError(s.t, err)
	return result
}

// fails runs an exchange whose error has all the given parts.
func (s *testSite) fails(parts ...string) Result {
	s.t.Helper()
	result, err := s.Exchange(s.t.Context(), Options{})
	for _, part := range parts {
		require.ErrorContains(s.t, err, part)
	}
	require.Equal(s.t, "incomplete", result.Status)
	return result
}

func exchangeAll(sites ...*testSite) {
	for _, s := range sites {
		s.t.Helper()
		s.exchange()
	}
}

func requireSame(sql string, first *testSite, others ...*testSite) {
	first.t.Helper()
	want := first.query(sql)
	require.NotEmpty(first.t, want)
	for _, s := range others {
		s.has(sql, want...)
	}
}

// load stores records as a page from the source would.
func (s *testSite) load(entity string, records ...string) {
	s.t.Helper()
	table, err := s.catalog.Table(s.t.Context(), "s", entity)
	require.NoError(s.t, err)
	now, err := db.Now(s.t.Context(), s.pool)
	require.NoError(s.t, err)
	batch := store.NewBatch(table, catalog.ListLoader)
	for _, r := range records {
		batch.AddRecords([]json.RawMessage{[]byte(r)}, now)
	}
	result, err := s.store.Write(s.t.Context(), batch)
	require.NoError(s.t, err)
	require.Zero(s.t, result.Failed)
}

func (s *testSite) skew(by time.Duration) {
	s.exec(fmt.Sprintf(`CREATE OR REPLACE FUNCTION freshet.wall_clock() RETURNS timestamptz
		LANGUAGE sql AS 'SELECT clock_timestamp() + make_interval(secs => %f)'`, by.Seconds()))
}

func (s *testSite) prune() int64 {
	pruned, err := changelog.Prune(s.t.Context(), s.pool, 0)
	require.NoError(s.t, err)
	return pruned
}

func (s *testSite) manifest() string {
	author, err := changelog.Author(s.t.Context(), s.pool)
	require.NoError(s.t, err)
	return layout.Path(layout.Manifests, author.String())
}

// foreign returns a change as a dimple_db replica would make it.
func foreign(entity, id string, fields ...record.Field) record.Change {
	return record.Change{ID: uuid.Must(uuid.NewV7()).String(), Author: "dimple", Entity: entity, RecordID: id, Fields: fields}
}

func field(name string, value any) record.Field { return record.Field{Name: name, Value: value} }

// receive puts changes into the storage, as one batch of a new author.
func (s *testSite) receive(changes ...record.Change) (batch string) {
	id := uuid.NewString()
	records, manifest := record.AppendBatchHeader(nil, len(changes)), record.AppendManifestHeader(nil, len(changes))
	for _, c := range changes {
		records, manifest = record.Append(records, c), record.AppendEntry(manifest, []byte(c.ID), []byte(id))
	}
	st.Write(s.t, s.watched.Storage, layout.Path(layout.Batches, id), records)
	st.Write(s.t, s.watched.Storage, layout.Path(layout.Manifests, uuid.NewString()), manifest)
	return layout.Path(layout.Batches, id)
}

func packed(t *testing.T, s schemaFile) []byte {
	encoded, err := msgp.AppendIntf(nil, plain(s))
	require.NoError(t, err)
	return encoded
}
