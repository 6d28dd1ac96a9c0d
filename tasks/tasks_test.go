package tasks_test

import (
	"context"
	"log"
	"testing"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/tasks"
)

func ExampleClient_Invalidate() {
	redisClient := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	client := tasks.NewClient(redisClient, "") // "" is the default namespace

	refs := []freshness.Ref{{Source: "shop", Entity: "users", ID: "7"}}
	if err := client.Invalidate(context.Background(), refs, "bio"); err != nil {
		log.Print(err)
	}
}

// Services in other languages write this queue, type and JSON by hand.
func TestEachEntityGetsOneTaskOfTheDocumentedForm(t *testing.T) {
	t.Parallel()
	server := testenv.PrivateRedis(t)
	connection := redis.NewClient(&redis.Options{Addr: server.Addr})
	defer connection.Close()
	client := tasks.NewClient(connection, "")
	user := func(id string) freshness.Ref { return freshness.Ref{Source: "shop", Entity: "users", ID: id} }

	require.NoError(t, client.Invalidate(t.Context(), nil))
	require.ErrorContains(t, client.Invalidate(t.Context(), []freshness.Ref{user("1"), user("")}), "needs a source, an entity and an id")
	require.NoError(t, client.Invalidate(t.Context(), []freshness.Ref{user("7"), {Source: "shop", Entity: "teams", ID: "a"}, user("8")}))
	require.NoError(t, client.Invalidate(t.Context(), []freshness.Ref{user("7")}, "bio"))
	require.NoError(t, tasks.NewClient(connection, "other").Invalidate(t.Context(), []freshness.Ref{user("9")}))

	for queue, want := range map[string][]string{
		"freshet:invalidate": {
			`{"v":1,"source":"shop","entity":"users","ids":["7","8"]}`,
			`{"v":1,"source":"shop","entity":"teams","ids":["a"]}`,
			`{"v":1,"source":"shop","entity":"users","ids":["7"],"fields":["bio"]}`,
		},
		"other:invalidate": {`{"v":1,"source":"shop","entity":"users","ids":["9"]}`},
	} {
		pending, err := asynq.NewInspectorFromRedisClient(connection).ListPendingTasks(queue)
		require.NoError(t, err)
		var payloads []string
		for _, task := range pending {
			require.Equal(t, "freshet:invalidate", task.Type)
			payloads = append(payloads, string(task.Payload))
		}
		require.Equal(t, want, payloads)
	}

	server.Kill()
	require.ErrorContains(t, client.Invalidate(t.Context(), []freshness.Ref{user("7")}), "enqueue the invalidation of shop.users")
}
