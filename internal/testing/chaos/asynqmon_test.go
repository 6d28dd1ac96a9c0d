package chaos

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/hibiken/asynq"
	"github.com/hibiken/asynqmon"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// queuedTask is a task as asynqmon's API shows it.
type queuedTask struct{ ID, Queue, Type, Payload string }

func queuePath(queue string) string { return "/queues/api/queues/" + url.PathEscape(queue) }

// tasks lists the tasks in a state, in all queues.
func (p *process) tasks(state string) (all []queuedTask) {
	var list struct{ Queues []struct{ Queue string } }
	_, answer := p.call(http.MethodGet, "/queues/api/queues", "")
	_ = json.Unmarshal([]byte(answer), &list)
	for _, queue := range list.Queues {
		var page struct{ Tasks []queuedTask }
		_, answer := p.call(http.MethodGet, queuePath(queue.Queue)+"/"+state+"_tasks", "")
		_ = json.Unmarshal([]byte(answer), &page)
		all = append(all, page.Tasks...)
	}
	return all
}

func (p *process) awaitTask(state string) (task queuedTask) {
	p.t.Helper()
	testenv.Eventually(p.t, "a task that is "+state, func() bool {
		for _, task = range p.tasks(state) {
			return true
		}
		return false
	})
	return task
}

// press does what one of asynqmon's buttons does.
func (p *process) press(method, path string) {
	p.t.Helper()
	status, answer := p.call(method, path, "")
	require.Equal(p.t, http.StatusNoContent, status, answer)
}

func (t queuedTask) path(state string) string {
	return queuePath(t.Queue) + "/" + state + "_tasks/" + url.PathEscape(t.ID)
}

// monitored returns a fleet whose tasks are the only ones in its Redis.
func monitored(t *testing.T) (f *fleet, scheduler *process) {
	f = newFleet(t)
	f.redis = testenv.PrivateRedis(t).URL
	return f, f.scheduler()
}

func TestATaskDeletedInAStandAloneAsynqmonIsEnqueuedAgain(t *testing.T) {
	t.Parallel()
	f, redis := newFleet(t), testenv.PrivateRedis(t)
	f.redis = redis.URL
	handler := asynqmon.New(asynqmon.Options{RootPath: "/queues", RedisConnOpt: asynq.RedisClientOpt{Addr: redis.Addr}})
	defer handler.Close()
	server := httptest.NewServer(handler)
	defer server.Close()
	monitor := &process{t: t, url: server.URL}

	run := f.sync()
	task := monitor.awaitTask("pending")
	require.Equal(t, "freshet:page", task.Type)
	require.Contains(t, task.Payload, `"source":"shop","entity":"items"`)
	monitor.press(http.MethodDelete, task.path("pending"))

	f.worker()
	run.requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly()
}

func TestAnArchivedTaskEndsItsRunIncompleteAndSaysWhy(t *testing.T) {
	t.Parallel()
	f, monitor := monitored(t)
	run := f.sync()
	task := monitor.awaitTask("pending")
	monitor.press(http.MethodPost, task.path("pending")+":archive")
	f.worker()
	require.Equal(t, 1, run.exitCode())
	require.Contains(t, run.read("stdout"), "archived")
	require.Empty(t, f.source.asked())

	f.sync().requireComplete()
	f.requireMirror()
}

func TestATaskThatIsRunAgainFromTheArchiveDoesItsWork(t *testing.T) {
	t.Parallel()
	f, monitor := monitored(t)
	f.configure("max_attempts: 20", "max_attempts: 1")
	f.source.misbehave(func(load string) http.HandlerFunc {
		return map[string]http.HandlerFunc{"detail 7": fail}[load]
	})
	worker := f.worker("--log-format", "json")
	require.Equal(t, 1, f.sync().exitCode())

	f.source.misbehave(nil)
	monitor.press(http.MethodPost, monitor.awaitTask("archived").path("archived")+":run")
	f.awaitMirror()
	f.requireRepeatedOnly("detail 7")
	require.Regexp(t, `"task":\d+,.*"run":"[0-9a-f-]{36}".*HTTP 500`, worker.read("stderr"), "the failure is logged with its task and run")
}

func TestACancelledTaskIsTriedAgain(t *testing.T) {
	t.Parallel()
	f, monitor := monitored(t)
	f.worker()
	run, held := f.midRun("page", 3)
	held.admit()
	monitor.press(http.MethodPost, monitor.awaitTask("active").path("active")+":cancel")
	run.requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly(held.inFlight()...)
}

func TestAPausedQueueHoldsItsRunAndSaysSo(t *testing.T) {
	t.Parallel()
	f, monitor := monitored(t)
	run := f.sync()
	queue := queuePath(monitor.awaitTask("pending").Queue)
	monitor.press(http.MethodPost, queue+":pause")
	f.worker()
	testenv.Eventually(t, "the waiting command to name the cause", func() bool { return strings.Contains(run.read("stderr"), "paused") })
	require.Empty(t, f.source.asked())

	monitor.press(http.MethodPost, queue+":resume")
	run.requireComplete()
	f.requireMirror()
}
