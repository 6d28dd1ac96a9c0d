package chaos

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// TestMain runs more tests at once than there are cores: they mostly wait for
// heartbeats to lapse.
func TestMain(m *testing.M) {
	testing.Init()
	_ = flag.Set("test.parallel", "8")
	os.Exit(m.Run())
}

const (
	items       = 60
	concurrency = 4
)

const baseConfig = `
sources:
  shop:
    base_url: ${SOURCE}
    schedule: off
    timeout: 2m
    retry: {max_attempts: 20, min_backoff: 100ms, max_backoff: 1s}
    entities:
      items:
        list: {path: /page, ttl: 1h, pagination: {type: keyset, param: after}}
        get: {path: "/get/{id}"}
        loaders:
          stock: {path: "/stock?ids={ids}", batch_size: 10, ttl: 2h, fields: {stock: text}}
          detail: {path: "/detail/{id}", ttl: 3h, fields: {detail: text}}
`

// fleet is one installation and its source. Set its fields before starting
// processes; each process keeps those it started with.
type fleet struct {
	t      *testing.T
	source *source

	config, database, redis, namespace string
}

func newFleet(t *testing.T) *fleet {
	return &fleet{
		t: t, source: newSource(t, items), config: baseConfig,
		database: testenv.Database(t), redis: testenv.Redis(t), namespace: testenv.Namespace(t),
	}
}

// configure replaces pieces of the configuration, given as old and new.
func (f *fleet) configure(pairs ...string) {
	for pair := range slices.Chunk(pairs, 2) {
		require.Contains(f.t, f.config, pair[0])
		f.config = strings.Replace(f.config, pair[0], pair[1], 1)
	}
}

type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	url    string
	exited chan struct{}
}

func (f *fleet) start(args ...string) *process {
	t, binary, dir := f.t, testenv.Binary(f.t), f.t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "freshet.yaml"), []byte(f.config), 0o600))
	p := &process{t: t, cmd: exec.Command(binary, args...), exited: make(chan struct{})}
	p.cmd.Dir = dir
	p.cmd.Env = []string{
		"SOURCE=" + f.source.url, "FRESHET_DATABASE_URL=" + f.database, "FRESHET_REDIS_URL=" + f.redis,
		"FRESHET_NAMESPACE=" + f.namespace, fmt.Sprint("FRESHET_CONCURRENCY=", concurrency),
	}
	for name, stream := range map[string]*io.Writer{"stdout": &p.cmd.Stdout, "stderr": &p.cmd.Stderr} {
		file, err := os.Create(filepath.Join(dir, name))
		require.NoError(t, err)
		defer file.Close()
		*stream = file
	}
	require.NoError(t, p.cmd.Start())
	go func() { _ = p.cmd.Wait(); close(p.exited) }()
	t.Cleanup(func() {
		p.kill()
		log := p.read("stderr")
		if strings.Contains(log, "panic") {
			t.Error("a process panicked")
		}
		if t.Failed() {
			t.Logf("freshet %s (%s):\n%s%s", args, p.cmd.ProcessState, log[max(0, len(log)-3000):], p.read("stdout"))
		}
	})
	return p
}

// launch starts a worker or a scheduler on a port of its own.
func (f *fleet) launch(role string, args ...string) *process {
	addr := testenv.FreeAddr(f.t)
	p := f.start(append([]string{role, "--listen", addr}, args...)...)
	p.url = "http://" + addr
	return p
}

func (f *fleet) worker(args ...string) *process { return f.launch("worker", args...).ready() }

func (f *fleet) scheduler() *process { return f.launch("scheduler").ready() }

// sync starts a run for the workers, and a command that waits for it.
func (f *fleet) sync(args ...string) *process {
	return f.start(append([]string{"sync", "--no-worker", "--json"}, args...)...)
}

func (p *process) read(stream string) string {
	text, _ := os.ReadFile(filepath.Join(p.cmd.Dir, stream))
	return string(text)
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

func (p *process) exitCode() int {
	p.t.Helper()
	testenv.Eventually(p.t, fmt.Sprint("the end of ", p.cmd.Args[1:]), func() bool { return !p.running() })
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) requireComplete() {
	p.t.Helper()
	require.Zero(p.t, p.exitCode())
	var result struct {
		Status string
		Failed int
	}
	require.NoError(p.t, json.Unmarshal([]byte(p.read("stdout")), &result))
	require.Equal(p.t, "complete", result.Status)
	require.Zero(p.t, result.Failed)
}

var client = &http.Client{Timeout: 20 * time.Second}

// call returns the status 0 when there is no answer.
func (p *process) call(method, path, body string) (status int, answer string) {
	request, err := http.NewRequest(method, p.url+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

func (p *process) status(path string) int {
	status, _ := p.call(http.MethodGet, path, "")
	return status
}

func (p *process) ready() *process {
	p.t.Helper()
	testenv.Eventually(p.t, "/readyz", func() bool { return !p.running() || p.status("/readyz") == http.StatusOK })
	require.True(p.t, p.running())
	return p
}

// invalidate reports whether the scheduler acknowledged the invalidation.
func (p *process) invalidate(id int64, field string) bool {
	body := fmt.Sprintf(`{"entity": "items", "ids": [%d], "fields": [%q]}`, id, field)
	status, _ := p.call(http.MethodPost, "/v1/sources/shop/invalidate", body)
	return status == http.StatusAccepted
}

// query has a connection of its own each time, since servers come and go.
func query[T any](f *fleet, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	conn, err := pgx.Connect(f.t.Context(), f.database)
	if err != nil {
		return nil, err
	}
	defer conn.Close(f.t.Context())
	rows, _ := conn.Query(f.t.Context(), sql, append([]any{pgx.QueryExecModeSimpleProtocol}, args...)...)
	return pgx.CollectRows(rows, scan)
}

// holds evaluates an SQL condition, which is false if it cannot be evaluated.
func (f *fleet) holds(condition string, args ...any) bool {
	answer, err := query(f, pgx.RowTo[bool], "SELECT "+condition, args...)
	return err == nil && len(answer) == 1 && answer[0]
}

func (f *fleet) await(condition string, args ...any) {
	f.t.Helper()
	testenv.Eventually(f.t, condition, func() bool { return f.holds(condition, args...) })
}

func (f *fleet) mirror() ([]item, error) {
	return query(f, pgx.RowToStructByPos[item], `
		SELECT id, coalesce(name, ''), coalesce(detail, ''), coalesce(stock, '')
		FROM shop.items WHERE _deleted_at IS NULL ORDER BY id`)
}

// awaitMirror waits until the mirror equals the source.
func (f *fleet) awaitMirror() {
	f.t.Helper()
	for deadline := time.Now().Add(testenv.Patience); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if rows, _ := f.mirror(); slices.Equal(rows, f.source.all()) {
			break
		}
	}
	f.requireMirror()
}

func (f *fleet) requireMirror() {
	f.t.Helper()
	rows, err := f.mirror()
	require.NoError(f.t, err)
	require.Equal(f.t, f.source.all(), rows)
}

// midRun starts a run and returns once pass requests of a kind have been
// answered and stored, and further ones are in flight.
func (f *fleet) midRun(kind string, pass int) (run *process, held *gate) {
	f.t.Helper()
	held = f.source.hold(kind, pass)
	run = f.sync()
	testenv.Eventually(f.t, "requests in flight", func() bool { return len(held.inFlight()) > 0 || !run.running() })
	require.True(f.t, run.running())
	if kind == "page" {
		f.await(`count(*) = $1 FROM shop.items`, pass*pageSize)
		return run, held
	}
	// The step for stock runs beside that for detail. It either ends, or stands
	// still because the held requests have taken all of the worker's slots.
	testenv.Eventually(f.t, "every answer to be stored", func() bool {
		stock := items
		if len(held.inFlight()) == concurrency {
			stock = f.source.askedOfKind("stock")
		}
		return f.holds(`count(detail) = $1 AND count(stock) = $2 FROM shop.items`, pass, stock)
	})
	return run, held
}

// requireRepeatedOnly fails if any load but the given ones was asked for twice.
func (f *fleet) requireRepeatedOnly(allowed ...string) {
	f.t.Helper()
	var repeated []string
	for load, times := range f.source.asked() {
		if times > 1 && !slices.Contains(allowed, load) {
			repeated = append(repeated, load)
		}
	}
	require.Empty(f.t, repeated, "these were not in flight; %v were", allowed)
}

// changeStored changes a field that the mirror already has and invalidates it.
// It returns the load that this makes necessary.
func (f *fleet) changeStored(scheduler *process, id int64) (load string) {
	f.t.Helper()
	f.source.change(id, "name")
	testenv.Eventually(f.t, "an acknowledged invalidation", func() bool { return scheduler.invalidate(id, "name") })
	return fmt.Sprint("get ", id)
}
