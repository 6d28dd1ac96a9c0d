package db_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestProcessesThatStartTogetherMigrateOnceAndRefuseANewerSchema(t *testing.T) {
	pool, err := db.Open(t.Context(), testenv.Database(t), "test")
	require.NoError(t, err)
	defer pool.Close()
	var starts errgroup.Group
	for range 8 {
		starts.Go(func() error { return db.Migrate(t.Context(), pool) })
	}
	require.NoError(t, starts.Wait())
	var installations int
	require.NoError(t, pool.QueryRow(t.Context(), `SELECT count(*) FROM freshet.installation`).Scan(&installations))
	require.Equal(t, 1, installations)

	_, err = pool.Exec(t.Context(), `INSERT INTO freshet.migrations (version) VALUES (999)`)
	require.NoError(t, err)
	require.ErrorIs(t, db.Migrate(t.Context(), pool), db.ErrNewerSchema)
}

func TestReleasedMigrationsNeverChange(t *testing.T) {
	for file, digest := range map[string]string{
		"001_mirror.sql":      "6eef08ba997140e4",
		"002_ledger.sql":      "998d7bbca9f809be",
		"003_scheduler.sql":   "97eef9879646dff4",
		"004_change_log.sql":  "41832847375d88a3",
		"005_outbox.sql":      "8b7773abef341024",
		"006_replication.sql": "08dd16b70f79812a",
	} {
		sql, err := os.ReadFile("migrations/" + file)
		require.NoError(t, err)
		require.Equal(t, digest, fmt.Sprintf("%.8x", sha256.Sum256(sql)), "databases have already run %s; add a migration instead", file)
	}
}

func TestErrorsOfOpenNameTheDatabaseAndNotThePassword(t *testing.T) {
	address := testenv.FreeAddr(t)
	_, err := db.Open(t.Context(), "postgres://me:hunter2@"+address+"/mirror", "test")
	require.ErrorContains(t, err, "PostgreSQL database at "+address)
	require.NotContains(t, err.Error(), "hunter2")

	_, err = db.Open(t.Context(), "postgres://me:hunter2@host:port/mirror", "test")
	require.Equal(t, db.ErrBadURL, err)
}
