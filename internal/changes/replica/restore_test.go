package replica

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// clone returns a site whose database is a copy of s's. With exact, nothing in
// the copy shows that it is one, as after a snapshot of the disk.
func (s *testSite) clone(exact bool) *testSite {
	name := func(address string) string {
		u, err := url.Parse(address)
		require.NoError(s.t, err)
		return db.Quote(strings.TrimPrefix(u.Path, "/"))
	}
	address := testenv.DirectDatabase(s.t)
	admin, err := db.Open(s.t.Context(), testenv.DirectDatabase(s.t), "test")
	require.NoError(s.t, err)
	defer admin.Close()
	s.pool.Reset()
	for _, sql := range []string{`DROP DATABASE ` + name(address), `CREATE DATABASE ` + name(address) + ` TEMPLATE ` + name(s.url)} {
		_, err := admin.Exec(s.t.Context(), sql)
		require.NoError(s.t, err)
	}
	twin := openSite(s.t, address, s.source.Source, *s.source.Replicate)
	if exact {
		twin.exec(`UPDATE freshet.replica_home SET home = freshet.this_database()`)
	}
	return twin
}

func TestACopiedDatabaseBecomesASiteOfItsOwn(t *testing.T) {
	t.Parallel()
	for warning, exact := range map[string]bool{"restored or copied": false, "another database has published": true} {
		t.Run(warning, func(t *testing.T) {
			t.Parallel()
			a := newSite(t, notes(), bucket(t))
			a.exec(`INSERT INTO s.notes (id) VALUES ('before')`)
			a.exchange()
			twin := a.clone(exact)
			a.exec(`INSERT INTO s.notes (id) VALUES ('original')`)
			twin.exec(`INSERT INTO s.notes (id) VALUES ('copy')`)
			require.Empty(t, a.exchange().Warnings)
			require.Contains(t, twin.exchange().Warnings[0], warning)
			require.Empty(t, a.exchange().Warnings)
			require.NotEqual(t, a.manifest(), twin.manifest())
			a.has(`SELECT count(*) FROM s.notes`, `[3]`)
			requireSame(allNotes, a, twin)
		})
	}
}

func TestARestoredOwnerRegainsItsLoadsWithoutSendingThemToTheSource(t *testing.T) {
	owner, other := ownerAndFollower(t, &loaders.Write{Create: unsent, Update: unsent})
	backup := owner.clone(false)
	owner.load("users", `{"id": 1, "name": "Ada L."}`, `{"id": 3, "name": "Cy"}`)
	exchangeAll(owner, other, backup, other)
	backup.has(operations)
	backup.has(`SELECT id FROM freshet.marks ORDER BY id`, `["1"]`, `["3"]`)
	requireSame(allUsers, owner, backup, other)
}

func TestStorageThatLostItsFilesIsFilledAgain(t *testing.T) {
	t.Parallel()
	for _, layout := range []string{"batching", "basic"} {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			dir := filepath.Join(t.TempDir(), "log")
			where := config.Replicate{URL: "file://" + dir, Layout: layout}
			a, b := newSite(t, notes(), where), newSite(t, follower, where)
			a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1), ('2', 'second', 2); DELETE FROM s.notes WHERE id = '2'`)
			exchangeAll(a, b)
			b.exec(`UPDATE s.notes SET title = 'not yet pushed' WHERE id = '1'`)
			require.NoError(t, os.RemoveAll(dir))
			require.Contains(t, a.exchange().Warnings[0], "publishes all rows again")
			require.Empty(t, a.exchange().Warnings)
			late := newSite(t, follower, where)
			exchangeAll(b, a, late)
			late.has(`SELECT title FROM s.notes ORDER BY id`, `["not yet pushed"]`, `["second"]`)
			requireSame(allNotes, a, b, late)
		})
	}
}

func TestADroppedTableIsFilledAgainAndATruncateIsRefused(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	a, b := newSite(t, notes(), where), newSite(t, follower, where)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1), ('2', 'second', 2)`)
	exchangeAll(a, b)
	_, err := b.pool.Exec(t.Context(), `TRUNCATE s.notes`)
	require.ErrorContains(t, err, "is replicated")

	b.exec(`UPDATE s.notes SET title = 'not yet pushed' WHERE id = '1'`)
	b.exec(`DROP SCHEMA s CASCADE`)
	a.exec(`UPDATE s.notes SET stars = 3`)
	exchangeAll(a, b, a)
	b.has(`SELECT title, stars FROM s.notes ORDER BY id`, `["not yet pushed", 3]`, `["second", 3]`)
	requireSame(allNotes, a, b)
	require.Zero(t, b.exchange().Pulled)
}

func TestAManifestThatWasRolledBackIsCompletedAgain(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes (id) VALUES ('1')`)
	a.exchange()
	older := st.Read(t, a.files, a.manifest())
	a.exec(`INSERT INTO s.notes (id) VALUES ('2')`)
	a.exchange()
	st.Write(t, a.files, a.manifest(), older)
	a.exchange()
	require.EqualValues(t, 2, b.exchange().Pulled)
	requireSame(allNotes, a, b)
}

func TestACopyFromBeforeTheFirstExchangeGetsAnAuthorOfItsOwn(t *testing.T) {
	t.Parallel()
	a := newSite(t, notes(), bucket(t))
	twin := a.clone(false)
	require.Contains(t, twin.exchange().Warnings[0], "restored or copied")
	require.Empty(t, a.exchange().Warnings)
	require.NotEqual(t, a.manifest(), twin.manifest())
}

func TestAMirrorThatBecomesAFollowerSendsNoneOfItsRowsToTheSource(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	owner := newSite(t, api(loaders.Entity{Name: "users", Write: &loaders.Write{Create: unsent, Update: unsent}}), where)
	owner.load("users", `{"id": 1, "name": "Ada", "age": 36}`)
	owner.exchange()
	former := newSite(t, api(loaders.Entity{Name: "users"}), where)
	former.skew(time.Minute)
	former.load("users", `{"id": 1, "name": "pruned", "age": 1}`, `{"id": 2, "name": "pruned"}`)
	testenv.Eventually(t, "the log is empty", func() bool {
		former.prune()
		return len(former.query(`SELECT tick FROM freshet.change_log`)) == 0
	})
	former.load("users", `{"id": 3, "name": "logged"}`)

	other := openSite(t, former.url, follower, where)
	exchangeAll(other, owner)
	owner.has(operations)
	owner.has(`SELECT id FROM freshet.marks ORDER BY id`, `["1"]`, `["2"]`, `["3"]`)
	other.exec(`UPDATE s.users SET age = 37 WHERE id = 1`)
	other.exchange()
	require.EqualValues(t, 1, owner.exchange().Queued)
}

func TestAnEditThatIsPublishedAgainStillReachesTheSource(t *testing.T) {
	t.Parallel()
	for _, layout := range []string{"batching", "basic"} {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			dir := filepath.Join(t.TempDir(), "log")
			where := config.Replicate{URL: "file://" + dir, Layout: layout}
			owner := newSite(t, api(loaders.Entity{Name: "users", Write: &loaders.Write{Update: unsent}}), where)
			editor, witness := newSite(t, follower, where), newSite(t, follower, where)
			owner.load("users", `{"id": 1, "name": "Ada", "age": 36}`)
			exchangeAll(owner, editor)
			editor.exec(`UPDATE s.users SET name = 'pushed, and lost'`)
			exchangeAll(editor, witness)
			editor.exec(`UPDATE s.users SET age = 37`)
			require.NoError(t, os.RemoveAll(dir))

			_, err := witness.Exchange(t.Context(), Options{Republish: true})
			require.NoError(t, err)
			exchangeAll(editor, owner, editor, witness)
			owner.has(`SELECT changes FROM freshet.outbox ORDER BY seq`, `[{"name": "pushed, and lost"}]`, `[{"age": 37}]`)
			requireSame(allUsers, owner, editor, witness)
		})
	}
}

func TestACopyWithFewerFieldsHidesNoneOfAChange(t *testing.T) {
	t.Parallel()
	for _, layout := range []string{"batching", "basic"} {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			where := bucket(t)
			where.Layout = layout
			wide, narrow := newSite(t, notes(loaders.Field{Name: "mood", Type: loaders.Text}), where), newSite(t, notes(), where)
			wide.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1, 'glad')`)
			wide.exchange()
			_, err := narrow.Exchange(t.Context(), Options{})
			require.ErrorContains(t, err, "mood")
			_, err = narrow.Exchange(t.Context(), Options{Republish: true})
			require.ErrorContains(t, err, "mood")

			late := newSite(t, wide.source.Source, where)
			whole := foreign("notes", "2", field("title", "t"), field("mood", "calm"))
			part := whole
			part.Fields = whole.Fields[:1]
			late.receive(part, whole)
			late.exchange()
			late.has(`SELECT title, mood FROM s.notes ORDER BY id`, `["first", "glad"]`, `["t", "calm"]`)
		})
	}
}
