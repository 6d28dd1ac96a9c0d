package caller_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/loaders"
)

func TestBackoffDoublesWithJitterWithinItsBounds(t *testing.T) {
	retry := loaders.Retry{MinBackoff: time.Second, MaxBackoff: 10 * time.Second}
	for attempts, bounds := range map[int][2]int64{
		1: {1000, 1250}, 2: {2000, 2500}, 4: {8000, 10000}, 5: {7500, 10000}, 500: {7500, 10000},
	} {
		seen := map[time.Duration]bool{}
		for range 50 {
			wait := caller.Backoff(retry, attempts)
			require.GreaterOrEqual(t, wait.Milliseconds(), bounds[0])
			require.LessOrEqual(t, wait, time.Duration(bounds[1])*time.Millisecond)
			seen[wait] = true
		}
		require.Greater(t, len(seen), 1, "no jitter after %d attempts", attempts)
	}
}

func TestAttemptsFollowTheKindOfError(t *testing.T) {
	unreachable := fmt.Errorf("dial: %w", loaders.ErrUnreachable)
	require.Equal(t, 5, caller.MaxAttempts(loaders.Retry{}, errors.New("status 500"), false))
	require.Equal(t, 3, caller.MaxAttempts(loaders.Retry{}, unreachable, false))
	require.Equal(t, 5, caller.MaxAttempts(loaders.Retry{}, unreachable, true))
	require.Equal(t, 9, caller.MaxAttempts(loaders.Retry{MaxAttempts: 9}, unreachable, false))
	for _, err := range []error{loaders.ErrDenied, loaders.ErrNotFound, loaders.Permanent(errors.New("status 400"))} {
		require.Equal(t, 1, caller.MaxAttempts(loaders.Retry{MaxAttempts: 9}, err, true))
	}
}
