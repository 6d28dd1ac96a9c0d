package releases

import (
	"slices"
	"syscall"
	"testing"

	"github.com/hibiken/asynq"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// A running fleet takes these two types of task as soon as it has enqueued them.
// The other types are among what a stopped release has stored.
func TestAWorkerDoesThePushAndTheExchangeThatAReleaseQueued(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release, today version) {
		s := newOwner(t, "batching")
		s.run(t, release, "sync", "shop")
		s.exec(t, `UPDATE shop.users SET city = 'Oslo' WHERE id = 3`)
		resume := s.pauseQueues(t)
		old := s.withEnv("EXCHANGE=1s").start(t, release, "serve")
		s.awaitTask(t, "freshet:push")
		s.awaitTask(t, "freshet:replicate")
		old.stop(t, syscall.SIGTERM)
		resume()

		s.start(t, today, "worker")
		testenv.Eventually(t, "the queues to be empty", func() bool { return len(s.tasks(t)) == 0 })
		testenv.Eventually(t, "the edit to be pushed", func() bool { return slices.Contains(s.api.asked(), "PATCH /shop/users/3") })
		follower := s.another(t, "follower.yaml")
		follower.run(t, today, "replicate", "shop")
		require.Equal(t, []string{"User 3"}, follower.texts(t, `SELECT name FROM shop.users WHERE id = 3`))
	})
}

func (s *site) awaitTask(t *testing.T, kind string) {
	t.Helper()
	testenv.Eventually(t, "a task of the type "+kind, func() bool {
		return slices.ContainsFunc(s.tasks(t), func(task *asynq.TaskInfo) bool { return task.Type == kind })
	})
}

// tasks returns what Redis holds in any state.
func (s *site) tasks(t *testing.T) (tasks []*asynq.TaskInfo) {
	t.Helper()
	inspector := asynq.NewInspector(asynq.RedisClientOpt{Addr: s.redis.Addr})
	defer inspector.Close()
	queues, err := inspector.Queues()
	require.NoError(t, err)
	for _, queue := range queues {
		for _, list := range []func(string, ...asynq.ListOption) ([]*asynq.TaskInfo, error){
			inspector.ListScheduledTasks, inspector.ListRetryTasks, inspector.ListPendingTasks,
			inspector.ListActiveTasks, inspector.ListArchivedTasks,
		} {
			found, err := list(queue, asynq.PageSize(1000))
			require.NoError(t, err)
			tasks = append(tasks, found...)
		}
	}
	return tasks
}

// pauseQueues does what an operator can in asynqmon.
func (s *site) pauseQueues(t *testing.T) (resume func()) {
	t.Helper()
	inspector := asynq.NewInspector(asynq.RedisClientOpt{Addr: s.redis.Addr})
	t.Cleanup(func() { _ = inspector.Close() })
	queues, err := inspector.Queues()
	require.NoError(t, err)
	for _, queue := range queues {
		require.NoError(t, inspector.PauseQueue(queue))
	}
	return func() {
		for _, queue := range queues {
			require.NoError(t, inspector.UnpauseQueue(queue))
		}
	}
}
