package freshet_test

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet"
	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/planner"
)

func openMirror(t *testing.T, options freshet.Options) *freshet.Mirror {
	options.DatabaseURL, options.RedisURL = testenv.Database(t), testenv.Redis(t)
	mirror, err := freshet.Open(t.Context(), options)
	require.NoError(t, err)
	t.Cleanup(mirror.Close)
	require.Equal(t, options.DatabaseURL, mirror.DatabaseURL())
	return mirror
}

func configFile(t *testing.T, text string) string {
	file := filepath.Join(t.TempDir(), "freshet.yaml")
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func TestAMissIsAnErrorAndHealMendsIt(t *testing.T) {
	t.Parallel()
	source := shop()
	profile := &source.Entities[0].Loaders[0]
	load, down := profile.Load, make(chan error, 1)
	down <- loaders.Permanent(errors.New("profiles are down"))
	profile.Load = func(ctx context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
		select {
		case err := <-down:
			return nil, err
		default:
			return load(ctx, targets)
		}
	}
	mirror := openMirror(t, freshet.Options{Sources: []loaders.Source{source}})

	result, err := mirror.Sync(t.Context(), "shop", freshet.SyncOptions{})
	require.ErrorIs(t, err, freshet.ErrIncomplete)
	require.ErrorContains(t, err, "profiles are down")
	require.Equal(t, []int64{2, 1}, []int64{result.Inserted, result.Failed})

	result, err = mirror.Heal(t.Context(), "shop")
	require.NoError(t, err)
	require.EqualValues(t, 1, result.Requests)
}

func TestSyncsOfSeveralSourcesRunAtOnce(t *testing.T) {
	t.Parallel()
	sources := []loaders.Source{shop(), shop(), shop()}
	sources[1].Name, sources[2].Name = "second", "third"
	mirror := openMirror(t, freshet.Options{Sources: sources})
	var syncs errgroup.Group
	results := make([]freshet.Result, len(sources))
	for i, source := range sources {
		syncs.Go(func() (err error) {
			results[i], err = mirror.Sync(t.Context(), source.Name, freshet.SyncOptions{})
			return err
		})
	}
	require.NoError(t, syncs.Wait())
	for _, result := range results {
		require.EqualValues(t, 3, result.Requests)
	}
}

func TestServeSyncsOnScheduleAndAnswersProbes(t *testing.T) {
	t.Parallel()
	address := testenv.FreeAddr(t)
	mirror := openMirror(t, freshet.Options{Sources: []loaders.Source{shop()}, File: configFile(t, "listen: "+address)})
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error)
	go func() { served <- mirror.Serve(ctx) }()

	testenv.Eventually(t, "a bio is synced", func() bool {
		state, err := mirror.SyncMeta().State(ctx, freshness.Ref{Source: "shop", Entity: "users", ID: "2"}, "bio")
		return err == nil && !state.SyncedAt.IsZero()
	})
	response, err := http.Get("http://" + address + "/readyz")
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	require.Equal(t, http.StatusOK, response.StatusCode)
	stop()
	require.NoError(t, <-served)
}

func TestAdjustChangesASourceOfTheFile(t *testing.T) {
	t.Parallel()
	mirror := openMirror(t, freshet.Options{
		File:   configFile(t, `sources: {shop: {base_url: "http://`+testenv.FreeAddr(t)+`", entities: {users: {list: /users}}}}`),
		Adjust: func(s *loaders.Source) { s.Entity("users").List = shop().Entities[0].List },
	})
	result, err := mirror.Sync(t.Context(), "shop", freshet.SyncOptions{})
	require.NoError(t, err)
	require.EqualValues(t, 2, result.Inserted)
}

func TestOpenRefusesAMistakeBeforeItConnects(t *testing.T) {
	t.Parallel()
	unscheduled := shop()
	unscheduled.Schedule = "often"
	for want, options := range map[string]freshet.Options{
		"another source has that name": {Sources: []loaders.Source{shop(), shop()}},
		"add at least one entity":      {Sources: []loaders.Source{{Name: "empty"}}},
		`schedule: "often"`:            {Sources: []loaders.Source{unscheduled}},
		`a plan for "shoop"`:           {Sources: []loaders.Source{shop()}, Plans: map[string]planner.Plan{"shoop": nil}},
	} {
		options.DataDir = filepath.Join(t.TempDir(), "data")
		_, err := freshet.Open(t.Context(), options)
		require.ErrorContains(t, err, want)
		require.NoDirExists(t, options.DataDir)
	}
}
