package ddl

import (
	"bytes"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/embedded"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	tidy      = `DROP SCHEMA IF EXISTS attic CASCADE; CREATE SCHEMA attic; DROP TABLE IF EXISTS shop.backup;`
	copyUsers = `CREATE TABLE attic.copy AS TABLE shop.users;`
	spoil     = `SET name = 'wrong', city = 'nowhere' WHERE id < 6;`
)

// harms are what a user may do to the table of users. None of it is meant for the source.
var harms = map[string]string{
	"drop":              `DROP TABLE shop.users`,
	"drop the schema":   `DROP SCHEMA shop CASCADE`,
	"rename":            `ALTER TABLE shop.users RENAME TO backup; DELETE FROM shop.backup`,
	"move":              `ALTER TABLE shop.users SET SCHEMA attic; INSERT INTO attic.users (id, name) VALUES (999, 'mine'); TRUNCATE attic.users`,
	"rename, and back":  `ALTER TABLE shop.users RENAME TO backup; UPDATE shop.backup ` + spoil + `ALTER TABLE shop.backup RENAME TO users`,
	"swap with a copy":  copyUsers + `UPDATE attic.copy ` + spoil + `DROP TABLE shop.users; CREATE TABLE shop.users AS TABLE attic.copy`,
	"truncate":          `TRUNCATE shop.users`,
	"truncate, restore": copyUsers + `UPDATE attic.copy ` + spoil + `TRUNCATE shop.users; INSERT INTO shop.users TABLE attic.copy`,
	"drop a column":     `ALTER TABLE shop.users DROP city`,
	"add it again":      `ALTER TABLE shop.users DROP name; ALTER TABLE shop.users ADD name text`,
	"rename a column":   `ALTER TABLE shop.users DROP IF EXISTS years; ALTER TABLE shop.users RENAME age TO years`,
	"swap two columns":  `ALTER TABLE shop.users RENAME name TO x; ALTER TABLE shop.users RENAME city TO name; ALTER TABLE shop.users RENAME x TO city`,
	"retype a column":   `ALTER TABLE shop.users ALTER age TYPE text USING 'old', ALTER name TYPE varchar(2) USING left(name, 2)`,
	"rewrite a column":  `ALTER TABLE shop.users ALTER city TYPE text USING 'nowhere'`,
	"rename the id":     `ALTER TABLE shop.users RENAME id TO number`,
	"drop the id":       `ALTER TABLE shop.users DROP id`,
	"drop _deleted_at":  `ALTER TABLE shop.users DROP _deleted_at`,
	"disable triggers":  `ALTER TABLE shop.users DISABLE TRIGGER USER; UPDATE shop.users ` + spoil + `INSERT INTO shop.users (id) VALUES (998) ON CONFLICT DO NOTHING`,
	"enable them again": `ALTER TABLE shop.users DISABLE TRIGGER USER; DELETE FROM shop.users WHERE id < 9; ALTER TABLE shop.users ENABLE TRIGGER USER`,
	"drop a trigger":    `DROP TRIGGER freshet_after_edit ON shop.users; UPDATE shop.users ` + spoil,
	"drop the key": `DO $$ BEGIN EXECUTE (SELECT 'ALTER TABLE shop.users DROP CONSTRAINT ' || conname FROM pg_constraint WHERE conrelid = 'shop.users'::regclass AND contype = 'p'); END $$;
		INSERT INTO shop.users TABLE shop.users; DELETE FROM shop.users WHERE ctid = (SELECT max(ctid) FROM shop.users)`,
}

var harmsToMembers = map[string]string{
	"drop members":      `DROP TABLE shop.teams_badges`,
	"truncate members":  `TRUNCATE shop.teams_badges`,
	"edit members":      `UPDATE shop.teams_badges SET parent_id = 7 WHERE parent_id = 1`,
	"swap members":      `ALTER TABLE shop.teams_badges SET SCHEMA attic; CREATE TABLE shop.teams_badges AS SELECT child_id, parent_id FROM attic.teams_badges LIMIT 1`,
	"drop their column": `ALTER TABLE shop.teams_badges DROP parent_id`,
	"drop children":     `DROP TABLE shop.badges`,
	"truncate children": `TRUNCATE shop.badges`,
}

func TestAfterAnyDDLTheNextSyncLeavesEveryoneRightAndEditsAreCaught(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.replicate()
	s.sync()
	s.converged()
	for _, name := range slices.Sorted(maps.Keys(harms)) {
		t.Log(name)
		s.exec(tidy + harms[name])
		s.with(func() {
			delete(s.users, s.nextID-1)
			s.add()
		})
		s.sync()
		s.converged()
		s.sent()
		s.exec(`UPDATE shop.users SET name = '` + name + `' WHERE id = 7`)
		s.sync()
		s.sent(`update 7 {"name":"` + name + `"}`)
		s.converged()
		require.Equal(t, "1", s.text(`SELECT count(*) FROM pg_indexes WHERE schemaname = 'shop' AND tablename = 'users' AND indexname LIKE 'freshet%'`))
	}
}

func TestAfterAnyDDLOnMembersOrChildrenTheCollectionIsLoadedAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.replicate()
	s.sync()
	s.converged()
	for _, name := range slices.Sorted(maps.Keys(harmsToMembers)) {
		t.Log(name)
		s.exec(tidy + harmsToMembers[name])
		s.with(func() { // team 2 loses its only badge, or gets it back
			if s.badges[2] == nil {
				s.badges[2] = []int{21}
			} else {
				delete(s.badges, 2)
			}
		})
		s.sync()
		s.converged()
	}
}

func TestARenamedTableIsTheUsersOwn(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sync()
	s.exec(`ALTER TABLE shop.users RENAME TO backup`)
	require.Equal(t, []string{"the table of shop.users was dropped or renamed, so it is set up and loaded again"}, s.sync().Warnings)
	s.taken()
	s.exec(`UPDATE shop.backup SET name = 'mine'; DELETE FROM shop.backup`)
	require.Equal(t, "0", s.text(`SELECT count(*) FROM shop.backup`))
	require.Zero(t, s.sync().Requests)
	s.sent()
	s.converged()

	s.exec(`DROP TABLE shop.users; CREATE TABLE shop.users (id int, mine text)`)
	require.ErrorContains(t, s.e.Apply(t.Context()), "Freshet did not make it")
}

func TestAnOldCopyThatIsPutBackCreatesNothing(t *testing.T) {
	t.Parallel()
	for _, empty := range []string{`TRUNCATE shop.users`, `DROP TABLE shop.users`} {
		s := newSite(t)
		s.sync()
		s.exec(tidy + copyUsers + `DELETE FROM shop.users WHERE id = 3`)
		s.sync()
		s.sent("delete 3")
		s.exec(empty)
		require.NoError(t, s.e.Apply(t.Context()))
		const columns = `id, name, age, city`
		s.exec(`INSERT INTO shop.users (` + columns + `) SELECT ` + columns + ` FROM attic.copy; INSERT INTO shop.users (name) VALUES ('new')`)
		s.sync()
		s.sent("create new")
		s.converged()
	}
}

func TestACheckpointHoldsOnlyForItsTable(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"drop", "truncate", "add it again"} {
		s := newSite(t, incremental)
		s.interrupt(engine.Request{})
		s.exec(harms[name])
		s.sync()
		s.converged()
	}
}

func TestAWorkerThatIsRunningNotices(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sync()
	testengine.Work(t, s.e)
	stall := make(chan struct{})
	s.with(func() { s.stall = stall })
	run, _, err := s.e.Start(t.Context(), "shop", engine.Request{Mode: loaders.ModeFull})
	require.NoError(t, err)
	<-stall
	s.exec(`DROP TABLE shop.users`)
	ended, err := s.e.Wait(t.Context(), run)
	require.NoError(t, err)
	require.Equal(t, "complete", ended.Status)
	s.converged()
}

func TestWhatLeavesTheRowsAloneCostsNoReload(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sync()
	s.converged()
	free := func(what string) {
		run := s.sync()
		require.Zero(t, run.Requests, what)
		require.Empty(t, run.Warnings, what)
	}
	for _, sql := range []string{
		`VACUUM FULL shop.users, shop.teams_badges, pg_trigger, pg_attribute`, `CLUSTER shop.users USING users_pkey`, `REINDEX SCHEMA shop`,
		`CREATE INDEX ON shop.users (city); CREATE VIEW mine AS TABLE shop.users; COMMENT ON COLUMN shop.users.age IS 'years'`,
		`ALTER TABLE shop.users ADD mine float8 DEFAULT random()`,
		`ALTER TABLE shop.users ALTER name SET NOT NULL, ALTER city SET STATISTICS 50; GRANT SELECT ON shop.users TO PUBLIC`,
		`ALTER TABLE shop.users DROP CONSTRAINT users_pkey; DROP INDEX shop.freshet_1_1`,
		// This is how the release left it.
		`DELETE FROM freshet.tables; DROP TRIGGER freshet_after_members_edit ON shop.teams_badges`,
	} {
		s.exec(sql)
		free(sql)
		require.False(t, s.follow(), sql)
	}
	require.Equal(t, "true", s.text(`SELECT to_regclass('shop.freshet_1_1') IS NOT NULL AND to_regclass('shop.users_pkey') IS NOT NULL`))

	s.exec(`ALTER TABLE shop.users DROP age CASCADE`) // so that a restore numbers the columns anew
	s.sync()
	bin, err := embedded.PostgresBin(t.Context())
	require.NoError(t, err)
	program, err := exec.LookPath(filepath.Join(bin, "pg_dump"))
	if err != nil {
		t.Skip("this build of PostgreSQL has no pg_dump")
	}
	dump, err := exec.Command(program, s.e.Config.DatabaseURL).Output()
	require.NoError(t, err)
	s.e.Config.DatabaseURL = testenv.Database(t)
	restore := exec.Command(filepath.Join(bin, "psql"), "--set=ON_ERROR_STOP=1", s.e.Config.DatabaseURL)
	restore.Stdin = bytes.NewReader(dump)
	output, err := restore.CombinedOutput()
	require.NoError(t, err, string(output))
	s.reconfigure()
	free("a dump and restore")
	s.exec(`UPDATE shop.users SET age = 1 WHERE id = 1`)
	s.sync()
	s.sent(`update 1 {"age":1}`)
}
