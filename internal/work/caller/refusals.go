package caller

import (
	"context"
	"errors"
	"fmt"

	"github.com/freshet-sync/freshet/internal/work/ratelimit"
	"github.com/freshet-sync/freshet/loaders"
)

// fewestWaits is how often in a row the fleet waits for a source, however few attempts it allows.
const fewestWaits = 5

var errGivenUp = errors.New("the source still refuses requests after every wait")

func givenUp(cause string) error {
	return loaders.Permanent(fmt.Errorf("%w: %s; set or lower rate_limit and max_concurrency, or raise retry.max_attempts to wait longer", errGivenUp, cause))
}

// report tells the fleet whether the source served a call or asked it to wait,
// and returns the call's error.
func (s *session) report(ctx context.Context, err error) error {
	source := s.call.Source
	limited, ok := errors.AsType[*loaders.RateLimitError](err)
	switch {
	case err == nil, errors.Is(err, loaders.ErrNotFound):
		s.caller.limiter.Served(source.Name, s.began)
	case ok && errors.Is(s.refusal, limited):
		return s.caller.unlessGivenUp(ctx, s.call, err)
	case ok:
		hopeless, failure := s.caller.limiter.Refuse(ctx, ratelimit.Refusal{
			Source: source.Name, Began: s.began, Until: limited.Until, Cause: err.Error(),
			Waits: max(source.Retry.MaxAttempts, fewestWaits), Patience: MaxBackoff(source.Retry) / 4,
		})
		if failure != nil {
			s.caller.log.Warn("could not tell the other workers to pause", "source", source.Name, "error", failure)
		}
		if hopeless {
			return givenUp(err.Error())
		}
	}
	return err
}

// unlessGivenUp returns the limiter's error, unless the pause is one that the
// fleet does not wait out: the rest of the run then ends without requests.
func (c *Caller) unlessGivenUp(ctx context.Context, call Call, err error) error {
	if _, limited := errors.AsType[*loaders.RateLimitError](err); limited {
		if cause := c.limiter.GivenUp(ctx, call.Source.Name); cause != "" {
			return givenUp(cause)
		}
	}
	return err
}
