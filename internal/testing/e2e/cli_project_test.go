package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// cliProject is a user's folder, with a database of its own.
type cliProject struct {
	t                     *testing.T
	binary, dir, database string
	env                   []string
}

func newCLIProject(t *testing.T, config string) *cliProject {
	p := &cliProject{t: t, binary: testenv.Binary(t), dir: t.TempDir(), database: testenv.Database(t)}
	p.env = []string{"FRESHET_DATABASE_URL=" + p.database, "FRESHET_REDIS_URL=" + testenv.Redis(t)}
	if config != "" {
		p.write("freshet.yaml", config)
	}
	return p
}

func (p *cliProject) write(name, content string) {
	require.NoError(p.t, os.WriteFile(filepath.Join(p.dir, name), []byte(content), 0o600))
}

// cliProcess is a command that has been started.
type cliProcess struct {
	t *testing.T
	*exec.Cmd
	stdout, stderr cliOutput
}

type cliOutput struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *cliOutput) Write(data []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(data)
}

func (o *cliOutput) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

func (p *cliProject) start(args ...string) *cliProcess { return p.pipe("", args...) }

func (p *cliProject) pipe(stdin string, args ...string) *cliProcess {
	ctx, cancel := context.WithTimeout(p.t.Context(), 2*testenv.Patience)
	p.t.Cleanup(cancel)
	c := &cliProcess{t: p.t, Cmd: exec.CommandContext(ctx, p.binary, args...)}
	c.Dir, c.Env, c.Stdin, c.Stdout, c.Stderr = p.dir, append(os.Environ(), p.env...), strings.NewReader(stdin), &c.stdout, &c.stderr
	require.NoError(p.t, c.Start())
	return c
}

// exits waits for the process, which has to end with that status, and returns its stdout.
func (c *cliProcess) exits(status int) string {
	c.t.Helper()
	_ = c.Wait() // ProcessState says how it ended
	require.Equal(c.t, status, c.ProcessState.ExitCode(), "%v\nstdout: %s\nstderr: %s", c.Args[1:], &c.stdout, &c.stderr)
	return c.stdout.String()
}

func (c *cliProcess) says(text string) {
	c.t.Helper()
	testenv.Eventually(c.t, "stderr has "+text, func() bool { return strings.Contains(c.stderr.String(), text) })
}

func (p *cliProject) run(args ...string) string {
	p.t.Helper()
	return p.start(args...).exits(0)
}

// fails runs a command that has to end with that status, and returns its stderr.
func (p *cliProject) fails(status int, args ...string) string {
	p.t.Helper()
	c := p.start(args...)
	c.exits(status)
	return c.stderr.String()
}

type cliResult struct {
	Status string
	tally.Counts
	Errors []string
	Runs   []struct {
		ID     string
		Joined bool
	}
}

func cliDecode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &value), text)
	return value
}

func (p *cliProject) sync(args ...string) cliResult {
	p.t.Helper()
	return cliDecode[cliResult](p.t, p.run(append([]string{"sync", "--json"}, args...)...))
}

// value returns, as text, the one value that a query selects.
func (p *cliProject) value(query string) (value string) {
	p.t.Helper()
	conn, err := pgx.Connect(p.t.Context(), p.database)
	require.NoError(p.t, err)
	defer conn.Close(p.t.Context())
	require.NoError(p.t, conn.QueryRow(p.t.Context(), "SELECT ("+query+")::text").Scan(&value))
	return value
}

const cliUsers, cliPageSize = 30, 10

// cliShop serves users by keyset, each with a profile and a score.
type cliShop struct {
	URL string

	mu       sync.Mutex
	version  int // is part of every bio and score
	requests map[string]int
	// intercept, if set, may answer a request itself, and then returns true.
	intercept func(http.ResponseWriter, *http.Request) bool
}

func newCLIShop(t *testing.T) *cliShop {
	s := &cliShop{requests: map[string]int{}}
	mux := http.NewServeMux()
	handle := func(pattern, loader string, answer func(r *http.Request, version int) any) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			s.mu.Lock()
			s.requests[loader]++
			version, intercept := s.version, s.intercept
			s.mu.Unlock()
			if intercept == nil || !intercept(w, r) {
				_ = json.NewEncoder(w).Encode(answer(r, version))
			}
		})
	}
	handle("/users", "list", func(r *http.Request, _ int) any {
		after, _ := strconv.Atoi(r.FormValue("after"))
		users := []map[string]any{}
		for id := after + 1; id <= min(after+cliPageSize, cliUsers); id++ {
			users = append(users, map[string]any{"id": id, "fullName": fmt.Sprint("user ", id), "team": id % 3})
		}
		return map[string]any{"data": users, "more": after+cliPageSize < cliUsers}
	})
	handle("/users/{id}/profile", "profile", func(r *http.Request, version int) any {
		return map[string]string{"bio": fmt.Sprintf("bio %s v%d", r.PathValue("id"), version)}
	})
	handle("/scores", "scores", func(r *http.Request, version int) any {
		var scores []map[string]any
		for id := range strings.SplitSeq(r.FormValue("ids"), ",") {
			scores = append(scores, map[string]any{"id": json.Number(id), "score": version})
		}
		return scores
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

// config returns a freshet.yaml whose loaders have the TTL 1h, but for scores.
func (s *cliShop) config(scoresTTL string) string {
	return `sources:
  shop:
    base_url: ` + s.URL + `
    ttl: 1h
    retry: {max_attempts: 1}
    entities:
      users:
        list: {path: /users, records: data, pagination: {type: keyset, param: after, has_more: more}}
        loaders:
          profile: {path: "/users/{id}/profile", fields: {bio: text}}
          scores: {path: "/scores?ids={ids}", ttl: ` + scoresTTL + `, fields: {score: integer}}
`
}

func (s *cliShop) change(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

// taken returns the requests since it was last asked, by loader.
func (s *cliShop) taken() (requests map[string]int) {
	s.change(func() { requests, s.requests = s.requests, map[string]int{} })
	return requests
}

// holdLastPage keeps requests for the list's last page waiting until release.
// It returns a function that waits until one is held.
func (s *cliShop) holdLastPage(t *testing.T) (held, release func()) {
	arrived, released := make(chan struct{}, 100), make(chan struct{})
	s.change(func() {
		s.intercept = func(_ http.ResponseWriter, r *http.Request) bool {
			if r.FormValue("after") == strconv.Itoa(cliUsers-cliPageSize) {
				arrived <- struct{}{}
				<-released
			}
			return false
		}
	})
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	return func() { testenv.Eventually(t, "the last page is asked for", func() bool { return len(arrived) > 0 }) }, release
}
