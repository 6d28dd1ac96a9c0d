package metrics

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/server/census"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/internal/work/verify"
	"github.com/freshet-sync/freshet/loaders"
)

// shop has three users, and the profile of the one named broken fails.
func shop(broken string) loaders.Source {
	return loaders.Source{Name: "shop", RateLimit: loaders.Rate{Requests: 2, Per: time.Second}, Entities: []loaders.Entity{{
		Name: "users",
		List: &loaders.List{TTL: time.Hour, Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) {
			records, err := loaders.Records([]map[string]string{{"id": "ada"}, {"id": "bo"}, {"id": "cy"}})
			return loaders.Page{Records: records}, err
		}},
		Loaders: []loaders.Loader{{
			Name: "profile", TTL: time.Hour, Fields: []loaders.Field{{Name: "bio", Type: loaders.Text}},
			Load: func(ctx context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
				if targets[0].ID == broken {
					loaders.SessionFrom(ctx).Observe(http.StatusForbidden)
					return nil, loaders.Permanent(errors.New("forbidden"))
				}
				return []loaders.Answer{{Record: json.RawMessage(`{"bio": "hello"}`)}}, nil
			},
		}},
	}}}
}

// read scrapes a handler, and returns Freshet's samples without that prefix.
func read(t *testing.T, handler http.Handler) map[string]float64 {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	require.Equal(t, http.StatusOK, w.Code)
	text := w.Body.String()
	problems, err := promlint.New(w.Body).Lint()
	require.NoError(t, err)
	require.Empty(t, problems)
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "monitoring.md"))
	require.NoError(t, err)

	samples := map[string]float64{}
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); words[0] == "#" && strings.HasPrefix(words[2], "freshet_") {
			require.True(t, strings.Contains(string(manual), "`"+words[2]+"`"), "%s is not in the manual", words[2])
		} else if series, ok := strings.CutPrefix(words[0], "freshet_"); ok {
			samples[series], err = strconv.ParseFloat(words[1], 64)
			require.NoError(t, err)
		}
	}
	return samples
}

// requireSamples waits, since counts are kept for a while and events follow their commits.
func requireSamples(t *testing.T, handler http.Handler, want map[string]float64) (all map[string]float64) {
	t.Helper()
	for deadline := time.Now().Add(testenv.Patience); ; time.Sleep(50 * time.Millisecond) {
		all = read(t, handler)
		wrong := map[string]any{}
		for series, value := range want {
			if got, ok := all[series]; !ok || got != value {
				wrong[series] = []any{got, ok}
			}
		}
		if len(wrong) == 0 {
			return all
		}
		require.True(t, time.Now().Before(deadline), "wrong or missing: %v", wrong)
	}
}

func TestCountersFollowWhatTheProcessDid(t *testing.T) {
	t.Parallel()
	e := testengine.Open(t, testengine.Config(t, shop("cy")))
	handler := Handler(e, nil)
	requireSamples(t, handler, map[string]float64{`runs_total{source="shop",status="incomplete"}`: 0})

	testengine.Work(t, e)
	testengine.Sync(t, e, "shop", engine.Request{})
	testengine.Sync(t, e, "shop", engine.Request{})
	_, err := e.Invalidate(t.Context(), engine.Invalidation{Source: "shop", Entity: "users", IDs: []string{"ada"}, Fields: []string{"bio"}})
	require.NoError(t, err)

	all := requireSamples(t, handler, map[string]float64{
		`requests_total{entity="users",loader="list",source="shop",status="200"}`:    1,
		`requests_total{entity="users",loader="profile",source="shop",status="200"}`: 3,
		`requests_total{entity="users",loader="profile",source="shop",status="403"}`: 2,
		`request_duration_seconds_count{source="shop"}`:                              6,
		`rows_total{entity="users",outcome="inserted",source="shop"}`:                3,
		`rows_total{entity="users",outcome="updated",source="shop"}`:                 2,
		`rows_total{entity="users",outcome="unchanged",source="shop"}`:               1,
		`rows_total{entity="users",outcome="failed",source="shop"}`:                  2,
		`loads_skipped_fresh_total{entity="users",source="shop"}`:                    5,
		`requests_saved_total{source="shop"}`:                                        3,
		`invalidation_lag_seconds_count{source="shop"}`:                              1,
		`runs_total{source="shop",status="incomplete"}`:                              2,
		`run_duration_seconds_count{source="shop"}`:                                  2,
	})
	require.Positive(t, all[`rate_limit_waits_total{source="shop"}`])
	require.Positive(t, all[`rate_limit_wait_seconds_total{source="shop"}`])
	require.NotContains(t, all, "workers", "a worker leaves the fleet's state to the schedulers")
}

func TestGaugesShowTheStateOfTheFleet(t *testing.T) {
	t.Parallel()
	e := testengine.Open(t, testengine.Config(t, shop("cy")))
	handler := Handler(e, census.New(t.Context(), e))
	stop := testengine.Work(t, e)
	testengine.Sync(t, e, "shop", engine.Request{})
	requireSamples(t, handler, map[string]float64{"workers": 1, `oldest_invalidation_seconds{source="shop"}`: 0})
	stop()

	_, err := e.Pool.Exec(t.Context(), `
		UPDATE freshet.fields SET since = NULL;
		UPDATE freshet.loaders SET since = NULL;
		UPDATE freshet.entities SET version = version + 1;
		UPDATE freshet.refs SET synced[2] = now() - interval '3 hours' WHERE id = 'bo'`)
	require.NoError(t, err)
	_, err = e.Invalidate(t.Context(), engine.Invalidation{Source: "shop", Entity: "users", IDs: []string{"ada"}, Fields: []string{"bio"}})
	require.NoError(t, err)
	require.NoError(t, e.Queues.Inspector.PauseQueue(e.Queues.Marks))

	const profile = `{entity="users",loader="profile",source="shop"`
	all := requireSamples(t, handler, map[string]float64{
		`refs{entity="users",loader="list",source="shop",state="fresh"}`: 3,
		`refs` + profile + `,state="fresh"}`:                             0,
		`refs` + profile + `,state="expired"}`:                           1,
		`refs` + profile + `,state="invalidated"}`:                       1,
		`refs` + profile + `,state="never_synced"}`:                      1,
		`stale_refs` + profile + `}`:                                     3,
		`failing_refs{entity="users",source="shop"}`:                     1,
		`tasks_owed{source="shop"}`:                                      1,
		`queue_depth{queue="` + e.Queues.Marks + `",state="pending"}`:    1,
		`queue_paused{queue="` + e.Queues.Marks + `"}`:                   1,
		`queue_paused{queue="` + e.Queues.Sync + `"}`:                    0,
		`dependency_up{dependency="postgres"}`:                           1,
		`dependency_up{dependency="redis"}`:                              1,
		`workers`:                                                        0,
	})
	require.InDelta(t, 2*3600, all[`oldest_staleness_seconds`+profile+`}`], 600)
	require.Positive(t, all[`oldest_invalidation_seconds{source="shop"}`])
	require.NotContains(t, all, `last_complete_run_timestamp_seconds{source="shop"}`)
}

func TestAScrapeOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	cfg, redis := testengine.Config(t, shop("")), testenv.PrivateRedis(t)
	cfg.RedisURL = redis.URL
	e := testengine.Open(t, cfg)
	handler := Handler(e, census.New(t.Context(), e))
	run := testengine.Complete(t, e, "shop", engine.Request{})

	redis.Kill()
	all := requireSamples(t, handler, map[string]float64{`dependency_up{dependency="redis"}`: 0, `dependency_up{dependency="postgres"}`: 1})
	require.InDelta(t, run.EndedAt.Unix(), all[`last_complete_run_timestamp_seconds{source="shop"}`], 1)
	e.Pool.Close()
	requireSamples(t, handler, map[string]float64{`dependency_up{dependency="postgres"}`: 0, `runs_total{source="shop",status="complete"}`: 1})
}

func TestReplicationLagIsTheAgeOfWhatIsNotPushed(t *testing.T) {
	t.Parallel()
	cfg := testengine.YAML(t, `sources: {notes: {type: local, entities: {notes: {fields: {id: text}}}}}`)
	cfg.Sources[0].Replicate = &config.Replicate{URL: "file://" + t.TempDir()}
	e := testengine.Open(t, cfg)
	require.NoError(t, e.Apply(t.Context()))
	_, err := e.Replicate(t.Context(), "notes", replica.Options{})
	require.NoError(t, err)
	_, err = e.Pool.Exec(t.Context(), `INSERT INTO notes.notes (id) VALUES ('a'); UPDATE freshet.change_log SET logged_at = now() - interval '1 hour'`)
	require.NoError(t, err)

	site := testengine.Value[string](t, e, `SELECT author::text FROM freshet.change_log_state`)
	require.InDelta(t, 3600, read(t, Handler(e, census.New(t.Context(), e)))[`replication_lag_seconds{site="`+site+`",source="notes"}`], 600)
}

func TestDoubtsAndTheLatestVerificationAreGauges(t *testing.T) {
	t.Parallel()
	source := shop("")
	source.RateLimit = loaders.Rate{}
	e := testengine.Open(t, testengine.Config(t, source))
	handler := Handler(e, census.New(t.Context(), e))
	testengine.Work(t, e)
	testengine.Complete(t, e, "shop", engine.Request{})
	table, err := e.Table(t.Context(), "shop", "users")
	require.NoError(t, err)
	require.NoError(t, syncmeta.RaiseDoubt(t.Context(), e.Pool, table, "list", syncmeta.DoubtBound, "why"))
	_, err = e.Pool.Exec(t.Context(), `BEGIN; SET LOCAL session_replication_role = replica; DELETE FROM shop.users WHERE id = 'bo'; COMMIT`)
	require.NoError(t, err)

	for repair, wrong := range []float64{1, 0} {
		_, _, err = e.StartVerify(t.Context(), "shop", verify.Request{Repair: repair == 1})
		require.NoError(t, err)
		all := requireSamples(t, handler, map[string]float64{
			`verify_differences{entity="users",source="shop",verdict="wrong"}`:  wrong,
			`verify_differences{entity="users",source="shop",verdict="behind"}`: 0,
			`verify_checked_records{entity="users",source="shop"}`:              3,
			`verify_incomplete{entity="users",source="shop"}`:                   0,
			`doubts{entity="users",kind="deletions",source="shop"}`:             0,
		})
		require.Positive(t, all[`last_verify_timestamp_seconds{entity="users",source="shop"}`])
		if repair == 0 {
			require.InDelta(t, 1, all[`doubts{entity="users",kind="incremental",source="shop"}`], 0)
		}
	}
}
