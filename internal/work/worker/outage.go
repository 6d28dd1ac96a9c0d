package worker

import (
	"context"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
)

const (
	// longestOutage is how long a task keeps its answers for a database that is away.
	longestOutage = time.Minute
	outagePoll    = 250 * time.Millisecond
)

// outlast runs fn again while the database is away. Ending the attempt instead
// would throw away answers that have been paid for. Further requests wait
// meanwhile, since nothing takes their answers.
func (j *job) outlast(ctx context.Context, fn func() error) error {
	for deadline := time.Now().Add(longestOutage); ; {
		err := fn()
		if err == nil || !db.Passing(err) || time.Now().After(deadline) || j.sleep(ctx, outagePoll) != nil {
			return err
		}
	}
}
