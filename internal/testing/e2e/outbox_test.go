package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// writeBackExamples returns the manual's examples in a language.
func writeBackExamples(t *testing.T, language string) (examples []string) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "write-back.md"))
	require.NoError(t, err)
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		examples = append(examples, match[1])
	}
	return examples
}

const writeBackURL = "http://127.0.0.1:3000"

// writeBackProject has the manual's freshet.yaml, with further keys of the source.
func writeBackProject(t *testing.T, api, keys string) *cliProject {
	return newCLIProject(t, strings.Replace(writeBackExamples(t, "yaml")[0], writeBackURL, api+"\n    "+keys, 1))
}

func serveUsers(t *testing.T, users string) string {
	file := filepath.Join(t.TempDir(), "db.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"users":`+users+`}`), 0o600))
	return testenv.JSONServer(t, file)
}

func askJSONServer(t *testing.T, method, address, body string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, address, strings.NewReader(body))
	require.NoError(t, err)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, response.StatusCode)
	return string(answer)
}

// bothHave requires the mirror and json-server to hold exactly these users.
func (p *cliProject) bothHave(api, users string) {
	p.t.Helper()
	require.JSONEq(p.t, users, askJSONServer(p.t, http.MethodGet, api+"/users", ""))
	require.JSONEq(p.t, users, p.value(`SELECT jsonb_strip_nulls(jsonb_agg(u ORDER BY id)) FROM shop.users u WHERE _deleted_at IS NULL`))
}

func TestTheManualsEditAndAConcurrentOneAtJSONServerBothSurvive(t *testing.T) {
	t.Parallel()
	api := serveUsers(t, `[{"id": 1, "name": "Ada", "city": "London"}]`)
	p := writeBackProject(t, api, "")
	shell := exec.CommandContext(t.Context(), "sh", "-ec", strings.ReplaceAll(writeBackExamples(t, "sh")[1], writeBackURL, api))
	shell.Dir, shell.Env = p.dir, slices.Concat(os.Environ(), p.env, []string{"PATH=" + filepath.Dir(p.binary) + ":" + os.Getenv("PATH")})
	out, err := shell.CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Regexp(t, `shop.users +1 +update +pending +0 .* name\n`, string(out))
	require.Contains(t, string(out), "with 3 requests: 1 pushed")
	p.bothHave(api, `[{"id": 1, "name": "Ada Lovelace", "city": "Paris"}]`)

	p.run("sql", `INSERT INTO shop.users (name) VALUES (E'O''Hara "\\" 😀\n')`)
	require.EqualValues(t, 1, p.sync().Pushed)
	p.run("sql", `DELETE FROM shop.users WHERE id = 1`)
	require.EqualValues(t, 1, p.sync().Pushed)
	p.bothHave(api, `[{"id": 2, "name": "O'Hara \"\\\" 😀\n"}]`)

	_, err = config.Parse("freshet.yaml", []byte(writeBackExamples(t, "yaml")[1]), nil)
	require.NoError(t, err)
}

func TestTheOutboxCommandsCompareAndEndConflicts(t *testing.T) {
	t.Parallel()
	api := serveUsers(t, `[{"id":1,"name":"old"},{"id":2,"name":"old"},{"id":3,"name":"old"},{"id":4,"name":"old"},{"id":5,"name":"old"}]`)
	p := writeBackProject(t, api, "conflict: manual")
	p.sync()
	p.run("sql", `UPDATE shop.users SET name = 'mine'`)
	for id := range 5 {
		askJSONServer(t, http.MethodPatch, fmt.Sprint(api, "/users/", id+1), `{"name":"theirs\u001b"}`)
	}
	require.Contains(t, p.fails(1, "sync"), "5 local edits are in conflict")
	require.Regexp(t, `name +"old" +"mine" +"theirs\\u001b"`, p.run("outbox", "list"))
	ids := map[string]string{}
	for _, op := range cliDecode[[]outbox.Operation](t, p.run("outbox", "list", "shop", "--state", "conflict", "--json")) {
		ids[op.RecordID] = op.ID[:8]
	}

	require.Contains(t, p.fails(2, "outbox", "list", "--entity", "user"), "users")
	require.Contains(t, p.fails(2, "outbox", "discard", ids["1"], "--state", "rejected"), "go with --all")
	require.Contains(t, p.fails(2, "outbox", "resolve", ids["1"], "--values", `{"nam":1}`), "name")
	p.run("outbox", "resolve", ids["1"], "--accept", "client")
	p.run("outbox", "resolve", ids["2"], "--accept", "merged", "--values", `{"name":"ours"}`)
	require.Equal(t, "1 operation discarded.\n", p.run("outbox", "discard", ids["3"]))
	askJSONServer(t, http.MethodPatch, api+"/users/4", `{"name":"old"}`)
	p.run("outbox", "retry", ids["4"])
	require.Equal(t, "1 operation resolved.\n", p.run("outbox", "resolve", "--all", "--accept", "server"))
	require.EqualValues(t, 3, p.sync().Pushed)
	p.bothHave(api, `[{"id":1,"name":"mine"},{"id":2,"name":"ours"},{"id":3,"name":"theirs\u001b"},{"id":4,"name":"mine"},{"id":5,"name":"theirs\u001b"}]`)
	require.JSONEq(t, `[]`, p.run("outbox", "list", "--json"))
}

// unsteadyProxy stands before json-server and notes the names that reach it.
type unsteadyProxy struct {
	next http.Handler
	// The write of the name "2" to user 1 arrives, is announced here, and gets no answer.
	unanswered chan struct{}

	mu    sync.Mutex
	down  bool
	names map[string][]string
}

func (u *unsteadyProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(strings.NewReader(string(body)))
	var user struct{ Name string }
	_ = json.Unmarshal(body, &user)
	u.mu.Lock()
	down := u.down
	if !down && user.Name != "" {
		u.names[r.URL.Path] = append(u.names[r.URL.Path], user.Name)
	}
	u.mu.Unlock()
	switch {
	case down:
		panic(http.ErrAbortHandler)
	case user.Name == "2" && r.URL.Path == "/users/1":
		u.next.ServeHTTP(httptest.NewRecorder(), r)
		u.unanswered <- struct{}{}
		<-r.Context().Done()
	default:
		u.next.ServeHTTP(w, r)
	}
}

func (u *unsteadyProxy) setDown(down bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.down = down
}

func TestEditsArriveInOrderThroughAnOutageAndAKilledWorker(t *testing.T) {
	t.Parallel()
	api := serveUsers(t, `[{"id":1,"name":"0"},{"id":2,"name":"0"}]`)
	target, err := url.Parse(api)
	require.NoError(t, err)
	proxy := &unsteadyProxy{next: httputil.NewSingleHostReverseProxy(target), unanswered: make(chan struct{}, 10), names: map[string][]string{}}
	server := httptest.NewServer(proxy)
	t.Cleanup(server.Close)
	p := writeBackProject(t, server.URL, "retry: {max_attempts: 2, min_backoff: 10ms, max_backoff: 100ms}")
	p.sync()

	proxy.setDown(true)
	p.run("sql", `UPDATE shop.users SET name = '1'; UPDATE shop.users SET name = '2'; INSERT INTO shop.users (name) VALUES ('new')`)
	require.Contains(t, p.fails(1, "sync"), "local edits are not pushed yet")
	worker := p.start("worker")
	proxy.setDown(false)
	testenv.Eventually(t, "all but the unanswered write are pushed", func() bool {
		return len(proxy.unanswered) > 0 && p.value(`SELECT count(*) FROM freshet.outbox`) == "1"
	})
	require.NoError(t, worker.Process.Kill())
	worker.exits(-1)

	p.run("sql", `UPDATE shop.users SET name = '3' WHERE id < 3`)
	p.sync()
	p.bothHave(api, `[{"id":1,"name":"3"},{"id":2,"name":"3"},{"id":3,"name":"new"}]`)
	proxy.mu.Lock()
	defer proxy.mu.Unlock()
	require.Equal(t, map[string][]string{"/users/1": {"1", "2", "3"}, "/users/2": {"1", "2", "3"}, "/users": {"new"}}, proxy.names)
}
