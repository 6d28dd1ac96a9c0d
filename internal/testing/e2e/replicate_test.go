package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/storage"
	"github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// replicaSite is a folder with a freshet.yaml, and its database.
type replicaSite struct {
	t    *testing.T
	dir  string
	conn *pgx.Conn
}

func newReplicaSite(t *testing.T, source string) replicaSite {
	database := testenv.Database(t)
	conn, err := pgx.Connect(t.Context(), database)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close(t.Context()) })
	s := replicaSite{t, t.TempDir(), conn}
	text := fmt.Sprintf("database_url: %q\nredis_url: %q\nnamespace: %s\nlisten: %s\nsources:\n  shop: %s\n",
		database, testenv.Redis(t), testenv.Namespace(t), testenv.FreeAddr(t), source)
	require.NoError(t, os.WriteFile(filepath.Join(s.dir, "freshet.yaml"), []byte(text), 0o600))
	return s
}

func (s replicaSite) command(args ...string) *exec.Cmd {
	command := exec.CommandContext(s.t.Context(), testenv.Binary(s.t), args...)
	command.Dir = s.dir
	return command
}

func (s replicaSite) run(status int, args ...string) string {
	s.t.Helper()
	command := s.command(args...)
	output, _ := command.CombinedOutput()
	require.Equal(s.t, status, command.ProcessState.ExitCode(), "%v: %s", args, output)
	return string(output)
}

func (s replicaSite) exec(sql string) {
	s.t.Helper()
	_, err := s.conn.Exec(s.t.Context(), sql)
	require.NoError(s.t, err)
}

// rows returns "" while the query fails.
func (s replicaSite) rows(sql string) (text string) {
	_ = s.conn.QueryRow(s.t.Context(), `SELECT json_agg(q)::text FROM (`+sql+`) q`).Scan(&text)
	return text
}

func TestAFollowerEqualsItsPublisherAndEditsTheSourceWithNoRequestOfItsOwn(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	data := filepath.Join(dir, "db.json")
	require.NoError(t, os.WriteFile(data, []byte(`{
		"users": [{"id": 1, "fullName": "Ada", "score": 1.5, "teamId": 1, "tags": ["a"], "seenAt": "2024-01-02T03:04:05Z"},
		          {"id": 2, "fullName": "Bo", "score": 2, "teamId": 1, "tags": [], "seenAt": null}],
		"teams": [{"id": 1, "name": "Core"}]}`), 0o600))
	server, err := url.Parse(testenv.JSONServer(t, data))
	require.NoError(t, err)
	var requests atomic.Int64
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		httputil.NewSingleHostReverseProxy(server).ServeHTTP(w, r)
	}))
	defer proxy.Close()

	key := storagetest.Key(t).String()
	replicate := fmt.Sprintf(`replicate: {url: "file://%s/log", identity: %s}`, dir, key)
	publisher := newReplicaSite(t, `{base_url: "`+proxy.URL+`", `+replicate+`, entities: {
		users: {list: {path: /users}, get: {path: "/users/{id}"},
		        write: {create: {method: POST, path: /users}, update: {method: PATCH, path: "/users/{id}"}, delete: {method: DELETE, path: "/users/{id}"}}},
		teams: {list: {path: /teams}, collections: {members: {entity: users, path: "/users?teamId={id}"}}}}}`)
	follower := newReplicaSite(t, `{type: local, `+replicate+`}`)
	exchange := func(sites ...replicaSite) {
		before := requests.Load()
		for _, s := range sites {
			s.run(0, "replicate")
		}
		require.Equal(t, before, requests.Load())
	}
	requireSame := func(queries ...string) {
		t.Helper()
		for _, sql := range queries {
			require.NotEmpty(t, publisher.rows(sql), sql)
			require.Equal(t, publisher.rows(sql), follower.rows(sql), sql)
		}
	}
	publisher.run(0, "sync")
	exchange(publisher, follower)
	requireSame(`SELECT * FROM shop.users ORDER BY id`, `SELECT * FROM shop.teams`, `SELECT * FROM shop.teams_members ORDER BY 1, 2`,
		`SELECT table_name, column_name, data_type FROM information_schema.columns WHERE table_schema = 'shop' ORDER BY 1, ordinal_position`)
	require.Contains(t, follower.run(0, "status"), "(this one)")
	follower.run(0, "sync")

	batches, err := filepath.Glob(dir + "/log/batches/*.msgpack")
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(dir+"/key", []byte(key), 0o600))
	plain, err := exec.CommandContext(t.Context(), "age", "-d", "-i", dir+"/key", batches[0]).Output()
	require.NoError(t, err)
	var entities []string
	for c, err := range record.ReadBatch(bytes.NewReader(plain)) {
		require.NoError(t, err)
		entities = append(entities, c.Entity)
	}
	require.Subset(t, entities, []string{"users", "teams"})

	follower.exec(`UPDATE shop.users SET full_name = 'Ada L.' WHERE id = 1; DELETE FROM shop.users WHERE id = 2;
		INSERT INTO shop.users (full_name) VALUES ('Cy'); UPDATE shop.teams SET name = 'Read only'`)
	exchange(follower, publisher)
	// This edit is made under the temporary id, and arrives after the source has replaced that.
	follower.exec(`UPDATE shop.users SET score = 9 WHERE full_name = 'Cy'`)
	publisher.run(0, "sync")
	exchange(follower, publisher)
	publisher.run(0, "sync")
	exchange(publisher, follower)
	requireSame(`SELECT * FROM shop.users WHERE _deleted_at IS NULL ORDER BY id`, `SELECT * FROM shop.teams`, `SELECT * FROM shop.teams_members ORDER BY 1, 2`)

	response, err := http.Get(server.String() + "/users") //nolint:noctx // loopback
	require.NoError(t, err)
	defer response.Body.Close()
	var users []struct {
		FullName string
		Score    float64
	}
	require.NoError(t, json.NewDecoder(response.Body).Decode(&users))
	require.Equal(t, "[{Ada L. 1.5} {Cy 9}]", fmt.Sprint(users))
}

func TestServeExchangesThroughS3OnItsSchedule(t *testing.T) {
	t.Parallel()
	replicate := fmt.Sprintf(`replicate: {url: %q, access_key_id: test, secret_access_key: test, region: us-east-1}`, storagetest.S3(t).URL)
	a := newReplicaSite(t, `{type: local, entities: {notes: {fields: {id: text, title: text}}}, `+replicate+`}`)
	b := newReplicaSite(t, `{type: local, schedule: 1s, `+replicate+`}`)
	serve := b.command("serve")
	require.NoError(t, serve.Start())
	a.run(0, "replicate")
	a.exec(`INSERT INTO shop.notes VALUES ('1', 'from a')`)
	require.Contains(t, a.run(0, "replicate", "shop", "--json"), `"pushed":1`)
	testenv.Eventually(t, "the follower has the note", func() bool { return b.rows(`SELECT title FROM shop.notes`) == `[{"title":"from a"}]` })
	b.exec(`UPDATE shop.notes SET title = 'from b'`)
	testenv.Eventually(t, "the edit comes back", func() bool {
		a.run(0, "replicate")
		return a.rows(`SELECT title FROM shop.notes`) == `[{"title":"from b"}]`
	})
	require.NoError(t, serve.Process.Signal(syscall.SIGTERM))
	require.NoError(t, serve.Wait())
}

func TestReplicateTellsMistakesFromFailures(t *testing.T) {
	t.Parallel()
	require.Contains(t, newReplicaSite(t, `{type: local}`).run(2, "replicate"), "nothing to replicate")
	require.Contains(t, newReplicaSite(t, `{type: local, replicate: {url: "ftp://x"}}`).run(2, "replicate"), "freshet.yaml:6: shop.replicate.url")
	for _, key := range []string{`passphrase: "${NO_SUCH_KEY:-}"`, `identity: ""`} {
		require.Contains(t, newReplicaSite(t, `{type: local, replicate: {url: "memory://a", `+key+`}}`).run(2, "replicate"), "would not be encrypted")
	}
	twice := `{type: local, replicate: {url: "memory://a"}}` + "\n  other: " + `{type: local, replicate: {url: "memory://a/"}}`
	require.Contains(t, newReplicaSite(t, twice).run(2, "replicate"), "the same replicate.url")
	dir := t.TempDir()
	storagetest.Write(t, storagetest.Open(t, storage.Config{URL: "file://" + dir}), "manifests/a.msgpack", []byte{0x81})
	s := newReplicaSite(t, `{type: local, replicate: {url: "file://`+dir+`"}}`)
	require.Contains(t, s.run(1, "replicate"), "manifests/a.msgpack: the file is truncated")
	require.Contains(t, s.run(0, "status"), "manifests/a.msgpack")
	require.Contains(t, s.run(2, "replicate", "shop", "--forget"), "remove replicate")
	require.Regexp(t, `ok +storage shop +reached`, s.run(0, "check"))
	keyed := newReplicaSite(t, `{type: local, replicate: {url: "file://`+dir+`", passphrase: guess}}`)
	require.Contains(t, keyed.run(1, "check"), "manifests/a.msgpack: wrong key")
}
