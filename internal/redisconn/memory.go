package redisconn

import (
	"context"
	"errors"
	"strings"

	"github.com/redis/go-redis/v9"
)

// optionalMemoryUsage reports a queue's memory as zero where Redis refuses to
// measure it. Some hosted servers deny MEMORY USAGE, and asynq would then give
// none of a queue's figures.
type optionalMemoryUsage struct{}

func (optionalMemoryUsage) DialHook(next redis.DialHook) redis.DialHook { return next }

func (optionalMemoryUsage) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (optionalMemoryUsage) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		_, refused := errors.AsType[redis.Error](err)
		script, ok := cmd.(*redis.Cmd)
		if !refused || !ok || !measuresMemory(cmd) || redis.HasErrorPrefix(err, "NOSCRIPT") {
			return err
		}
		script.SetErr(nil)
		script.SetVal(int64(0))
		return nil
	}
}

// measuresMemory knows asynq's script by its keys, because servers word their
// refusals differently: it alone has seven, from the active tasks to the groups.
func measuresMemory(cmd redis.Cmder) bool {
	const first, keys = 3, 7 // after the command, the script and the number of keys
	args := cmd.Args()
	if !strings.HasPrefix(cmd.Name(), "eval") || len(args) < first+keys || args[first-1] != keys {
		return false
	}
	active, _ := args[first].(string)
	queue, ok := strings.CutSuffix(active, "}:active")
	return ok && args[first+keys-1] == queue+"}:groups"
}
