package replica

import (
	"context"
	"encoding/json"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"github.com/tinylib/msgp/msgp"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	allUsers   = `SELECT * FROM s.users ORDER BY id`
	liveUsers  = `SELECT id, name, age FROM s.users WHERE coalesce(_deleted_at, _deleted_locally_at) IS NULL ORDER BY id`
	operations = `SELECT kind, record_id, changes, before FROM freshet.outbox ORDER BY seq`
	allColumns = `SELECT table_name, column_name, data_type FROM information_schema.columns WHERE table_schema = 's' ORDER BY 1, 2`
)

func unsent(context.Context, loaders.Operation) (loaders.Receipt, error) {
	return loaders.Receipt{}, loaders.ErrUnreachable
}

func ownerAndFollower(t *testing.T, write *loaders.Write) (owner, other *testSite) {
	t.Parallel()
	where := bucket(t)
	owner, other = newSite(t, api(loaders.Entity{Name: "users", Write: write}), where), newSite(t, follower, where)
	owner.load("users", `{"id": 1, "name": "Ada", "age": 36}`, `{"id": 2, "name": "Bo", "age": 7}`)
	exchangeAll(owner, other)
	return owner, other
}

func TestAFollowerGetsThePublishersTablesAsTheyChange(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	owner := newSite(t, api(
		loaders.Entity{Name: "pullRequests"},
		loaders.Entity{Name: "Book", Key: []string{"IDBook"}, ExactNames: true, Indexes: []loaders.Index{{Field: "IDBook"}}},
		loaders.Entity{Name: "seats", Key: []string{"org.name", "n"}},
	), where)
	other := newSite(t, follower, where)
	exchangeAll(other, owner, other)
	same := func() {
		t.Helper()
		exchangeAll(owner, other)
		for _, sql := range []string{allColumns, `SELECT * FROM s.pull_requests ORDER BY id`, `SELECT * FROM s."Book"`, `SELECT * FROM s.seats`} {
			requireSame(sql, owner, other)
		}
	}
	owner.load("pullRequests", `{"id": 1, "openedAt": "2024-01-02T03:04:05Z", "size": 1, "later": null, "a b": 1, "aB": 2, "_id": 3}`)
	owner.load("Book", `{"IDBook": 1, "Title \"x\"": "T", "title": {"a": 1}}`)
	owner.load("seats", `{"org": {"name": "a\",b"}, "n": 7, "taken": true}`)
	same()
	owner.load("pullRequests", `{"id": "x", "openedAt": "soon", "size": 1.5, "later": true, "added": [1]}`)
	same()
	other.has(`SELECT size, later, _rescued FROM s.pull_requests WHERE id = 'x'`, `[1.5, true, {"opened_at": "soon"}]`)
	require.Zero(t, other.exchange().Pushed)
}

func TestAFollowerGetsTheMembersOfCollections(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	owner := newSite(t, api(loaders.Entity{Name: "users"},
		loaders.Entity{Name: "teams", Collections: []loaders.Collection{{Name: "members", Entity: "users", Page: noPage}}}), where)
	other := newSite(t, follower, where)
	owner.load("teams", `{"id": "a"}`, `{"id": "b"}`)
	owner.load("users", `{"id": 1}`)
	for _, sql := range []string{
		`INSERT INTO s.teams_members VALUES ('a', 1), ('a', 2), ('b', 1)`,
		`DELETE FROM s.teams_members WHERE parent_id = 'b' OR child_id = 2; INSERT INTO s.teams_members VALUES ('a', 3)`,
	} {
		owner.exec(sql)
		exchangeAll(owner, other)
		requireSame(`SELECT * FROM s.teams_members ORDER BY 1, 2`, owner, other)
	}
	requireSame(allColumns, owner, other)
	require.Zero(t, owner.exchange().Pushed)
}

func TestAnUnusableSchemaIsNamedAndMakesNoTable(t *testing.T) {
	t.Parallel()
	s := newSite(t, follower, bucket(t))
	st.Write(t, s.files, "schemas/a.msgpack", packed(t, schemaFile{Entities: []entitySchema{
		{Name: "t", Table: "t", Key: []string{"id"}, Columns: []columnSchema{{Name: "id", Type: "text); --"}}},
	}}))
	s.fails("schemas/a.msgpack", "unknown type")
	s.has(allColumns)
}

func TestAnEditToAReadOnlyEntityIsAnsweredWithTheSourcesValues(t *testing.T) {
	owner, other := ownerAndFollower(t, nil)
	before := owner.query(allUsers)
	other.exec(`UPDATE s.users SET name = 'Eve' WHERE id = 1; DELETE FROM s.users WHERE id = 2; INSERT INTO s.users (id, name) VALUES (3, 'Cy')`)
	other.exchange()
	require.EqualValues(t, 3, owner.exchange().Answered)
	other.exchange()
	owner.has(allUsers, before...)
	owner.has(`SELECT count(*), (SELECT count(*) FROM freshet.refs) FROM freshet.changes`, `[2, 2]`)
	other.has(`SELECT * FROM s.users WHERE _deleted_at IS NULL ORDER BY id`, before...)
	require.Zero(t, owner.exchange().Pulled)

	owner.load("users", `{"id": 3, "age": 1}`)
	exchangeAll(owner, other)
	requireSame(allUsers, owner, other)
}

func TestAnEditToAWritableEntityEntersTheOutboxOnce(t *testing.T) {
	owner, other := ownerAndFollower(t, &loaders.Write{Create: unsent, Update: unsent, Delete: unsent})
	other.exec(`UPDATE s.users SET name = 'Eve' WHERE id = 1; INSERT INTO s.users (id, name) VALUES (3, 'Cy');
		UPDATE s.users SET age = 1 WHERE id = 3; DELETE FROM s.users WHERE id = 2`)
	other.exchange()
	require.EqualValues(t, 4, owner.exchange().Queued)

	owner.exec(`DELETE FROM freshet.replica_marks WHERE key LIKE 'batches/%' OR key LIKE 'manifests/%'`)
	require.NotZero(t, owner.exchange().Pulled)
	_, err := other.Exchange(t.Context(), Options{Republish: true})
	require.NoError(t, err)
	exchangeAll(owner, other)
	owner.has(operations, `["update", "1", {"name": "Eve"}, {"name": "Ada"}]`, `["create", "3", {"id": 3, "name": "Cy"}, {}]`,
		`["update", "3", {"age": 1}, {"age": null}]`, `["delete", "2", {}, {}]`)
	requireSame(liveUsers, owner, other)
	other.has(`SELECT count(*) FROM freshet.outbox`, `[0]`)
}

func TestADeleteThatTheOwnerWithdrawsIsUndoneEverywhere(t *testing.T) {
	owner, other := ownerAndFollower(t, &loaders.Write{Delete: unsent})
	other.exec(`DELETE FROM s.users WHERE id = 2`)
	exchangeAll(other, owner, other)
	other.has(`SELECT id FROM s.users WHERE _deleted_at IS NOT NULL`, `[2]`)
	require.NoError(t, owner.store.Tx(t.Context(), func(tx pgx.Tx) error {
		_, err := tx.Exec(t.Context(), `DELETE FROM freshet.outbox; UPDATE s.users SET _deleted_locally_at = NULL;
			SELECT freshet.log_change('s', 'users', '2', false, '{"_deleted_locally_at": null}')`)
		return err
	}))
	exchangeAll(owner, other)
	requireSame(allUsers, owner, other)
}

func TestAnOperationThatTheSourceLacksIsAnswered(t *testing.T) {
	owner, other := ownerAndFollower(t, &loaders.Write{Update: unsent})
	other.exec(`DELETE FROM s.users WHERE id = 2; INSERT INTO s.users (id) VALUES (3); UPDATE s.users SET age = 37, _rescued = '{}' WHERE id = 1`)
	exchangeAll(other, owner, other)
	owner.has(operations, `["update", "1", {"age": 37}, {"age": 36}]`)
	other.has(`SELECT * FROM s.users WHERE _deleted_at IS NULL ORDER BY id`, owner.query(allUsers)...)
}

func TestOldAndNewFollowersEqualAPublisherWhoseTypesWereChanged(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	owner, early := newSite(t, api(loaders.Entity{Name: "users"}), where), newSite(t, follower, where)
	owner.load("users", `{"id": 1, "admin": true, "age": "old", "zip": "7"}`, `{"id": 2, "admin": false, "age": "7", "zip": null}`)
	exchangeAll(owner, early)

	owner = openSite(t, owner.url, api(loaders.Entity{Name: "users", Fields: []loaders.Field{
		{Name: "admin", Type: loaders.Text}, {Name: "age", Type: loaders.Integer}, {Name: "zip", Type: loaders.JSON},
	}}), where)
	late := newSite(t, follower, where)
	exchangeAll(owner, early, late)
	late.has(`SELECT admin, zip, _rescued FROM s.users WHERE id = 1`, `["true", "7", {"age": "old"}]`)
	requireSame(allUsers, owner, early, late)
	requireSame(allColumns, owner, early, late)
	require.Zero(t, owner.exchange().Pushed)
}

func TestAFollowerReadsAFieldsNameAsItsPublisherDoes(t *testing.T) {
	t.Parallel()
	where := bucket(t)
	a, b := newSite(t, notes(loaders.Field{Name: "readCount", Type: loaders.Integer}), where), newSite(t, follower, where)
	require.Contains(t, b.exchange().Warnings[0], "no site has published tables")
	a.receive(foreign("notes", "1", field("readCount", int64(3))))
	a.exchange()
	require.Empty(t, b.exchange().Warnings)
	b.has(`SELECT read_count FROM s.notes`, `[3]`)
}

func TestTheSchemaFileKeepsItsFormat(t *testing.T) {
	t.Parallel()
	s := newSite(t, notes(loaders.Field{Name: "readCount", Type: loaders.Integer}), bucket(t))
	s.exchange()
	stored, _, err := msgp.ReadMapStrIntfBytes(st.Read(t, s.files, st.Paths(t, s.files, layout.Schemas)[0]), nil)
	require.NoError(t, err)
	require.Equal(t, int64(1), stored["v"])
	require.Len(t, stored["written"], 36)
	delete(stored, "written")
	text, err := json.Marshal(stored)
	require.NoError(t, err)
	require.JSONEq(t, `{"v": 1, "owner": false, "entities": [{"name": "notes", "table": "notes", "key": ["id"], "leading": 4, "columns": [
		{"name": "id", "type": "text"}, {"name": "title", "type": "text"}, {"name": "stars", "type": "integer"},
		{"name": "read_count", "field": "readCount", "type": "integer"}]}]}`, string(text))

	st.Write(t, s.files, "schemas/newer.msgpack", packed(t, schemaFile{Version: 2}))
	s.fails("schemas/newer.msgpack", "upgrade")
}
