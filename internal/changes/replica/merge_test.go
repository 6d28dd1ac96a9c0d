package replica

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/tinylib/msgp/msgp"

	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

const allNotes = `SELECT * FROM s.notes ORDER BY id`

func pair(t *testing.T) (a, b *testSite) {
	t.Parallel()
	where := bucket(t)
	return newSite(t, notes(), where), newSite(t, notes(), where)
}

func TestTheLastWriteOfEachFieldWinsWhateverTheOrderOfExchanges(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	exchangeAll(a, b)
	a.exec(`UPDATE s.notes SET title = 'earlier', stars = 2`)
	b.skew(time.Second)
	b.exec(`UPDATE s.notes SET title = 'later'`)
	exchangeAll(b, a, b)
	a.has(`SELECT title, stars FROM s.notes`, `["later", 2]`)
	requireSame(allNotes, a, b)
	// The log has what was applied, under the id and author that it came with.
	requireSame(`SELECT id, author FROM freshet.changes ORDER BY id`, a, b)
	b.has(`SELECT fields FROM freshet.changes ORDER BY id OFFSET 1`, `[{"stars": 2}]`, `[{"title": "later"}]`)
}

func TestADeleteIsATombstoneThatAnEditLeavesAndAnInsertEnds(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	exchangeAll(a, b)
	a.exec(`DELETE FROM s.notes`)
	b.exec(`UPDATE s.notes SET stars = 5`)
	exchangeAll(a, b, a)
	b.has(`SELECT stars, _deleted_at IS NOT NULL, (SELECT sum(refs) FROM freshet.live_counts) FROM s.notes`, `[5, true, 0]`)
	requireSame(allNotes, a, b)

	b.exec(`INSERT INTO s.notes (id, title) VALUES ('1', 'again')`)
	exchangeAll(b, a)
	a.has(`SELECT title, stars, _deleted_at, (SELECT sum(refs) FROM freshet.live_counts) FROM s.notes`, `["again", null, null, 1]`)
}

func TestAFastClockDoesNotWinForever(t *testing.T) {
	fast, slow := pair(t)
	fast.skew(48 * time.Hour)
	fast.exec(`INSERT INTO s.notes VALUES ('1', 'fast', 1)`)
	exchangeAll(fast, slow)
	slow.exec(`UPDATE s.notes SET title = 'slow, but knowing'`)
	exchangeAll(slow, fast)
	fast.has(`SELECT title FROM s.notes`, `["slow, but knowing"]`)
}

func TestAnEditThatCommitsDuringAMergeKeepsItsPlace(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	exchangeAll(a, b)
	a.exec(`UPDATE s.notes SET title = 'earlier', stars = 2`)
	a.exchange()
	b.skew(time.Minute)
	tx, err := b.pool.Begin(t.Context())
	require.NoError(t, err)
	_, err = tx.Exec(t.Context(), `UPDATE s.notes SET title = 'later'`)
	require.NoError(t, err)
	done := make(chan error)
	go func() {
		_, err := b.Exchange(t.Context(), Options{})
		done <- err
	}()
	testenv.Eventually(t, "the merge waits for the row", func() bool {
		return len(b.query(`SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`)) > 0
	})
	_, err = b.Exchange(t.Context(), Options{SkipIfBusy: true})
	require.ErrorIs(t, err, ErrBusy)
	require.NoError(t, tx.Commit(t.Context()))
	require.NoError(t, <-done)
	a.exchange()
	b.has(`SELECT title, stars FROM s.notes`, `["later", 2]`)
	requireSame(allNotes, a, b)
}

var everyType = []loaders.Field{
	{Name: "price", Type: loaders.Number}, {Name: "done", Type: loaders.Boolean}, {Name: "at", Type: loaders.Timestamp},
	{Name: "day", Type: loaders.Date}, {Name: "doc", Type: loaders.JSON},
}

func TestValuesTravelExactlyAndInTheFormatOfDimple(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	a, b := newSite(t, notes(everyType...), where), newSite(t, follower, where)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'é"', 9223372036854775807, 0.10000000000000000000010, true, '2024-01-02T03:04:05.678Z', '2024-02-29', '{"a": [1]}')`)
	a.exchange()

	batch := st.Paths(t, a.files, layout.Batches)[0]
	var text bytes.Buffer
	_, err := msgp.UnmarshalAsJSON(&text, st.Read(t, a.files, batch))
	require.NoError(t, err)
	logged := a.query(`SELECT id, author_id, entity_type, entity_id, false FROM freshet.zv_change`)[0]
	require.JSONEq(t, `[[`+logged+`, [["title", "é\""], ["stars", 9223372036854775807], ["price", "0.10000000000000000000010"], ["done", 1],
		["at", "2024-01-02T03:04:05.678+00:00"], ["day", "2024-02-29"], ["doc", "{\"a\": [1]}"], ["_deleted_at", null]]]]`, text.String())
	entries := 0
	require.NoError(t, record.ReadManifest(bytes.NewReader(st.Read(t, a.files, a.manifest())), func(change, batchID []byte) error {
		entries++
		require.Contains(t, logged, string(change))
		require.Equal(t, batch, layout.Path(layout.Batches, string(batchID)))
		return nil
	}))
	require.Equal(t, 1, entries)

	a.exec(`INSERT INTO s.notes (id, title, price, done, at, doc) VALUES
		('2', '', 'NaN', false, 'infinity', '"text"'), ('3', 'null', 1e30, NULL, '0001-01-01Z', '"7"'), ('4', E'\\N\t\n', -0.0, NULL, NULL, '7.0')`)
	exchangeAll(a, b)
	requireSame(allNotes, a, b)
}

func TestChangesFromDimpleAreMergedInEitherLayoutAndReachTheFeed(t *testing.T) {
	t.Parallel()
	s := newSite(t, notes(everyType...), bucket(t))
	s.receive(foreign("notes", "1", field("title", []byte("bin")), field("price", 1.25), field("done", int64(1)), field("doc", `{"a":1,"b":2}`)))
	require.EqualValues(t, 1, s.exchange().Merged)
	s.has(`SELECT title, price, done FROM s.notes`, `["bin", 1.25, true]`)

	page, err := feed.New(s.pool).Read(t.Context(), "s", "now", 10)
	require.NoError(t, err)
	single := foreign("notes", "1", field("title", "bin"), field("doc", `{"a":1}`))
	st.Write(t, s.files, layout.Path(layout.Changes, single.ID), record.Append(nil, single))
	s.exchange()
	page, err = feed.New(s.pool).Read(t.Context(), "s", page.Cursor, 10)
	require.NoError(t, err)
	require.Len(t, page.Updates["notes"], 1)
	require.JSONEq(t, `{"_id": "1", "doc": {"b": null}}`, string(page.Updates["notes"][0]))
}

func TestAnUnknownColumnOrEntityIsKeptAndReplayedOnceDeclared(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	s := newSite(t, notes(), where)
	s.receive(foreign("notes", "1", field("title", "old"), field("mood", "glad")), foreign("tags", "x", field("color", "red")))
	require.EqualValues(t, 2, s.fails(`no column "mood"`, `no entity "tags"`).Kept)
	s.exec(`UPDATE s.notes SET title = 'new'`)
	// While the tables stay as they are, the change is not even decoded.
	s.exec(`UPDATE freshet.replica_inbox SET record = record || 'x'`)
	require.Len(t, s.fails("will be retried").Errors, 2)
	s.exec(`UPDATE freshet.replica_inbox SET record = substr(record, 1, length(record) - 1)`)
	s.prune()

	wider := notes(loaders.Field{Name: "mood", Type: loaders.Text})
	wider.Entities = append(wider.Entities, loaders.Entity{Name: "tags", Fields: []loaders.Field{{Name: "color", Type: loaders.Text}}})
	s = openSite(t, s.url, wider, where)
	require.Zero(t, s.exchange().Kept)
	s.has(`SELECT title, mood, color FROM s.notes, s.tags`, `["new", "glad", "red"]`)
}

func TestABadChangeBlocksNoOtherAndIsRetried(t *testing.T) {
	t.Parallel()
	s := newSite(t, notes(), bucket(t))
	s.exec(`ALTER TABLE s.notes ADD CONSTRAINT modest CHECK (stars < 10)`)
	noUUID, endOfTime := foreign("notes", "c"), foreign("notes", "d")
	noUUID.ID, endOfTime.ID = "change-\x00\xff", "ffffffff-ffff-7fff-bfff-ffffffffffff"
	s.receive(foreign("notes", "a", field("stars", int64(99))), foreign("notes", "b", field("stars", "many"), field("title", "fits")),
		noUUID, endOfTime, foreign("notes", ""), foreign("notes", "z", field("stars", int64(1))))
	require.EqualValues(t, 5, s.fails("modest", "does not fit", "not a UUID", "usable time", "not an id").Kept)
	s.has(`SELECT id, title, stars FROM s.notes ORDER BY id`, `["b", "fits", null]`, `["z", null, 1]`)

	s.exec(`ALTER TABLE s.notes DROP CONSTRAINT modest`)
	s.exec(`UPDATE s.notes SET stars = 3 WHERE id = 'b'`) // which supersedes the value that does not fit
	require.EqualValues(t, 3, s.fails().Kept)
	s.has(`SELECT id, stars FROM s.notes ORDER BY id`, `["a", 99]`, `["b", 3]`, `["z", 1]`)
}

func TestNamesFromStorageAreNeverSQLOrPaths(t *testing.T) {
	t.Parallel()
	s := newSite(t, notes(), bucket(t))
	const name = `notes"; DROP TABLE s.notes; --'`
	s.receive(foreign(name, "1", field("title", "x")), foreign("notes", name, field(name, "x"), field("title", name)))
	st.Write(t, s.files, "manifests/m.msgpack", record.AppendEntry(record.AppendManifestHeader(nil, 1), []byte("c"), []byte("../elsewhere")))
	require.EqualValues(t, 2, s.fails(`manifests/m.msgpack: the manifest names the batch "../elsewhere"`).Kept)
	s.has(`SELECT id = title, length(id) FROM s.notes`, `[true, 31]`)
	for _, call := range s.watched.Calls() {
		require.NotContains(t, call, "elsewhere")
	}
}

func TestRetentionKeepsWhatIsUnpublishedAndMergingNeedsNoOldLog(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	exchangeAll(a, b)
	b.exec(`UPDATE s.notes SET title = 'earlier'`)
	a.skew(time.Minute)
	a.exec(`UPDATE s.notes SET title = 'later'`)
	a.prune()
	a.has(`SELECT count(*) FROM freshet.changes WHERE NOT inserted`, `[1]`)
	testenv.Eventually(t, "the published changes are pruned", func() bool {
		a.exchange()
		a.prune()
		return len(a.query(`SELECT id FROM freshet.changes`)) == 0
	})
	exchangeAll(b, a)
	a.has(`SELECT title FROM s.notes`, `["later"]`)
	requireSame(allNotes, a, b)

	a.exec(`UPDATE s.notes SET stars = 2`)
	known, err := Forget(t.Context(), a.pool, "s")
	require.NoError(t, err)
	require.True(t, known)
	require.EqualValues(t, 1, a.prune())
}

func TestRowsFromBeforeReplicationArePublishedAsOlderThanTheLog(t *testing.T) {
	a, b := pair(t)
	// A transaction from before the prune must not have the log read twice.
	open, err := b.pool.Begin(t.Context())
	require.NoError(t, err)
	defer func() { _ = open.Rollback(t.Context()) }()
	_, err = open.Exec(t.Context(), `SELECT pg_current_xact_id()`)
	require.NoError(t, err)
	a.exec(`INSERT INTO s.notes SELECT n, 'old', n FROM generate_series(1, 600) n`)
	a.exec(`DELETE FROM s.notes WHERE id = '2'`)
	testenv.Eventually(t, "the log is empty", func() bool {
		a.prune()
		return len(a.query(`SELECT tick FROM freshet.change_log`)) == 0
	})
	a.exec(`UPDATE s.notes SET stars = 0 WHERE id = '1'`)
	b.skew(time.Second)
	b.exec(`INSERT INTO s.notes VALUES ('3', 'new', 3)`)
	a.skew(time.Minute) // it is turned on later
	require.EqualValues(t, 601, a.exchange().Pushed)
	exchangeAll(b, a)
	b.has(`SELECT title, stars, _deleted_at IS NULL FROM s.notes WHERE id IN ('1', '2', '3') ORDER BY id`,
		`["old", 0, true]`, `["old", 2, false]`, `["new", 3, true]`)
	requireSame(allNotes, a, b)
}

func TestStatusShowsEachSitesLag(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	exchangeAll(a, b)
	sites := func() []SiteStatus {
		statuses, err := Statuses(t.Context(), b.pool)
		require.NoError(t, err)
		require.NotNil(t, statuses[0].ExchangedAt)
		return statuses[0].Sites
	}
	self := sites()[0]
	require.Equal(t, SiteStatus{Site: self.Site, Self: true}, self)
	require.Equal(t, a.manifest(), layout.Path(layout.Manifests, sites()[1].Site.String()))

	b.exec(`UPDATE s.notes SET stars = 2`)
	b.exec(`UPDATE freshet.change_log SET logged_at = now() - interval '1 hour'`)
	b.exec(`UPDATE freshet.replicas SET pulled_at = now() - interval '2 hours'`)
	behind := sites()
	require.EqualValues(t, 1, behind[0].Pending)
	require.InDelta(t, 3600, behind[0].LagSeconds, 600)
	require.InDelta(t, 7200, behind[1].LagSeconds, 600)
	b.exchange()
	require.Equal(t, self, sites()[0])
	require.Less(t, sites()[1].LagSeconds, 600.0)
}
