package dashboard_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	token  = "a-token-for-this-test"
	markup = `<img src="x" onerror="document.title='markup'">`
)

// shop is a source of 40 users. Its words for users 7 and 13 are markup.
type shop struct {
	// stuck has the profiles after the first ten wait until their run is cancelled.
	stuck   atomic.Bool
	loaded  atomic.Int64
	renamed atomic.Bool // user 1, behind the mirror's back
	// pushed is user 1 once an edit of it has arrived.
	pushed atomic.Pointer[json.RawMessage]
}

func (s *shop) user(id int) json.RawMessage {
	if record := s.pushed.Load(); id == 1 && record != nil {
		return *record
	}
	name, city := fmt.Sprint("User ", id), "Lyon"
	if id == 7 {
		name = markup
	} else if id == 1 && s.renamed.Load() {
		name, city = "Named there", "Oslo"
	}
	return fmt.Appendf(nil, `{"id": %d, "name": %q, "city": %q, "credit": 9007199254740993}`, id, name, city)
}

func (s *shop) source() loaders.Source {
	return loaders.Source{Name: "shop", RateLimit: loaders.Rate{Requests: 5000, Per: time.Hour}, Entities: []loaders.Entity{{
		Name: "users",
		List: &loaders.List{TTL: time.Hour, Page: func(context.Context, loaders.PageRequest) (page loaders.Page, _ error) {
			for id := range 40 {
				page.Records = append(page.Records, s.user(id+1))
			}
			return page, nil
		}},
		Get: &loaders.Loader{Load: func(_ context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
			id, err := strconv.Atoi(targets[0].ID)
			return []loaders.Answer{{Record: s.user(id)}}, err
		}},
		Loaders: []loaders.Loader{{Name: "profile", TTL: time.Hour, Fields: []loaders.Field{{Name: "bio"}}, Load: s.profile}},
		Write:   &loaders.Write{Conflict: loaders.Manual, Update: s.update},
	}}}
}

func (s *shop) profile(ctx context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
	if targets[0].ID == "13" {
		return nil, loaders.Permanent(errors.New("refused: " + markup))
	}
	if s.stuck.Load() && s.loaded.Add(1) > 10 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return []loaders.Answer{{Record: json.RawMessage(`{"bio": "hello"}`)}}, nil
}

func (s *shop) update(_ context.Context, op loaders.Operation) (loaders.Receipt, error) {
	if op.Target.ID == "2" {
		return loaders.Receipt{}, loaders.Permanent(errors.New("name is taken: " + markup))
	}
	if !s.pushed.CompareAndSwap(nil, &op.Record) {
		return loaders.Receipt{}, loaders.Permanent(errors.New("pushed twice"))
	}
	return loaders.Receipt{Record: op.Record}, nil
}

// serve opens an engine on the sources, with a worker, and serves its API.
func serve(t testing.TB, cfg config.Config) (e *engine.Engine, url string) {
	cfg.APIToken, cfg.ShutdownGrace = token, time.Second
	e = testengine.Open(t, cfg)
	server := httptest.NewServer(api.New(e, api.Full))
	t.Cleanup(server.Close)
	testengine.Work(t, e)
	return e, server.URL
}

func edit(t testing.TB, e *engine.Engine, sql string) {
	_, err := e.Pool.Exec(t.Context(), sql)
	require.NoError(t, err)
}

// withNotes adds a local source that is replicated through a folder.
func withNotes(cfg config.Config, folder string) config.Config {
	cfg.Sources = append(cfg.Sources, config.Source{
		Source:    loaders.Source{Name: "notes", Local: true, Entities: []loaders.Entity{{Name: "notes", Fields: []loaders.Field{{Name: "id", Type: loaders.Text}}}}},
		Replicate: &config.Replicate{URL: "file://" + folder},
	})
	return cfg
}

func exchange(t testing.TB, e *engine.Engine) {
	_, err := e.Replicate(t.Context(), "notes", replica.Options{})
	require.NoError(t, err)
}
