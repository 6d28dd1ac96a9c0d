package engine

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/freshet-sync/freshet/internal/work/ratelimit"
)

// keepLimits carries rate limits and pauses from one command to the next, in a
// file beside the embedded Redis, which keeps nothing. It returns what saves them.
func (e *Engine) keepLimits(ctx context.Context) (save func()) {
	file := filepath.Join(e.Config.DataDir, "redis", "limits.json")
	saved, err := readLimits(file)
	for _, source := range e.Config.Sources {
		if spent, ok := saved[source.Name]; ok {
			err = errors.Join(err, e.Limiter.Recall(ctx, source.Name, source.RateLimit.Per, spent))
		}
	}
	if err != nil {
		e.Log.Warn("the rate limits do not count the requests of earlier commands", "error", err)
	}
	return func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if err := e.saveLimits(ctx, file); err != nil && !errors.Is(err, fs.ErrNotExist) {
			e.Log.Warn("the rate limits of later commands will not count this one's requests", "error", err)
		}
	}
}

// readLimits returns a usable map also with an error.
func readLimits(file string) (map[string]ratelimit.Spent, error) {
	saved := map[string]ratelimit.Spent{}
	data, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return saved, nil
	} else if err != nil {
		return saved, err
	}
	if err := json.Unmarshal(data, &saved); err != nil || saved == nil {
		return map[string]ratelimit.Spent{}, err
	}
	return saved, nil
}

func (e *Engine) saveLimits(ctx context.Context, file string) error {
	// Another configuration's sources stay, and an unreadable file was reported at the start.
	saved, _ := readLimits(file)
	for _, source := range e.Config.Sources {
		spent, err := e.Limiter.Spent(ctx, source.Name, source.RateLimit.Per)
		if err != nil {
			return err
		}
		saved[source.Name] = spent
	}
	f, err := os.CreateTemp(filepath.Dir(file), "limits-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(json.NewEncoder(f).Encode(saved), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), file)
}
