package releases

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// server is a running "freshet serve", "scheduler" or "worker".
type server struct {
	url     string
	logFile string
	process *os.Process
	exited  chan struct{}
}

var client = &http.Client{
	Timeout:       testenv.Patience,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// start returns once the process is ready, and so has migrated the database.
func (s *site) start(t *testing.T, v version, role string) *server {
	t.Helper()
	addr := testenv.FreeAddr(t)
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	require.NoError(t, err)
	defer log.Close()
	cmd := s.command(t.Context(), v, role, "--listen", addr)
	cmd.Stdout, cmd.Stderr = log, log
	require.NoError(t, cmd.Start())
	p := &server{url: "http://" + addr, logFile: log.Name(), process: cmd.Process, exited: make(chan struct{})}
	go func() { _ = cmd.Wait(); close(p.exited) }()
	t.Cleanup(func() {
		<-p.exited // the end of the test's context kills it
		if t.Failed() {
			t.Logf("%s:\n%s", cmd, p.log(t))
		}
	})
	testenv.Eventually(t, role+" to be ready", func() bool {
		require.True(t, p.running(), "%s has ended", cmd)
		response, err := client.Get(p.url + "/readyz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	return p
}

func (p *server) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *server) stop(t *testing.T, signal syscall.Signal) {
	t.Helper()
	_ = p.process.Signal(signal) // it may have ended already
	testenv.Eventually(t, "the process to end", func() bool { return !p.running() })
}

func (p *server) log(t *testing.T) string { return readFile(t, p.logFile) }

type answer struct {
	status      int
	contentType string
	body        string
}

// call makes a request such as "GET /healthz".
func (p *server) call(t *testing.T, request, body string) answer {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(t.Context(), method, p.url+path, strings.NewReader(body))
	require.NoError(t, err)
	response, err := client.Do(r)
	require.NoError(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	contentType, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
	return answer{response.StatusCode, contentType, string(text)}
}

// ok returns the body of a request that has to succeed.
func (p *server) ok(t *testing.T, request, body string) string {
	t.Helper()
	a := p.call(t, request, body)
	require.Less(t, a.status, http.StatusMultipleChoices, "%s: %s", request, a.body)
	return a.body
}

type runAnswer struct{ Payload struct{ ID, Status string } }

// sync starts a run and returns its id.
func (p *server) sync(t *testing.T, source, options string) string {
	t.Helper()
	return decode[runAnswer](t, p.ok(t, "POST /v1/sources/"+source+"/sync", options)).Payload.ID
}

// runStatus returns a run's status after waiting up to so long for its end.
func (p *server) runStatus(t *testing.T, id, wait string) string {
	t.Helper()
	return decode[runAnswer](t, p.ok(t, "GET /v1/runs/"+id+"?wait="+wait, "")).Payload.Status
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &value), text)
	return value
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(text)
}
