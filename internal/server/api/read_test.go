package api_test

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/config"
)

const userRoute = "GET /v1/sources/shop/records/users/"

// age makes a loader's fields ten minutes older, which is within their TTL.
func (s *shop) age(loader string) {
	_, err := s.engine.Pool.Exec(s.Context(), `
		UPDATE freshet.refs r SET synced[l.slot] = synced[l.slot] - interval '10 minutes'
		FROM freshet.loaders l WHERE l.entity_id = r.entity_id AND l.name = $1`, loader)
	require.NoError(s, err)
	// Or that load would be older than the fields, and not count.
	_, err = s.engine.Pool.Exec(s.Context(), `
		UPDATE freshet.fields SET since = NULL; UPDATE freshet.loaders SET since = NULL; UPDATE freshet.entities SET version = version + 1`)
	require.NoError(s, err)
}

func TestReadReloadsOnlyFieldsOlderThanMaxAge(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25).synced().withWorker()
	s.age("profile")
	s.change(2)
	require.Equal(t, "v0", s.expect(http.StatusOK, userRoute+"2", "").payload("record.bio"))
	require.Equal(t, "v0", s.expect(http.StatusOK, userRoute+"2?max_age=1h", "").payload("record.bio"))
	require.Empty(t, s.taken())

	asked := time.Now().Truncate(time.Microsecond)
	r := s.expect(http.StatusOK, userRoute+"2?max_age=300", "")
	require.Equal(t, []string{"/users/2/profile"}, s.settled())
	require.Equal(t, `["v0","v1"]`, r.payload("record.[name,bio]"))
	for field, reloaded := range map[string]bool{"bio": true, "name": false} {
		at, err := time.Parse(time.RFC3339, r.payload("fields."+field+".synced_at"))
		require.NoError(t, err)
		require.Equal(t, reloaded, at.After(asked), field)
	}

	r = s.expect(http.StatusOK, userRoute+"2?max_age=0", "")
	require.Equal(t, `["v1","v1"]`, r.payload("record.[name,score]"))
	require.Equal(t, []string{"/scores", "/users/2", "/users/2/profile"}, s.settled())
}

func TestConcurrentReadersShareOneLoad(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3).synced().withWorker()
	s.age("profile")
	s.change(2)
	release := s.hold("/profile")
	var readers sync.WaitGroup
	for i := range 30 {
		if i == 15 {
			s.awaitRequests(1) // the rest come after it has begun
		}
		readers.Go(func() { assert.Equal(t, "v1", s.send(userRoute+"2?max_age=5m", "").payload("record.bio")) })
	}
	release()
	readers.Wait()
	require.Equal(t, []string{"/users/2/profile"}, s.settled())
}

func TestReadSaysSoWhenTheSourceIsDown(t *testing.T) {
	t.Parallel()
	for name, edit := range map[string]func(*config.Config){
		"get":  func(*config.Config) {},
		"list": func(c *config.Config) { e := &c.Sources[0].Entities[0]; e.Get, e.Loaders = nil, nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(t, 25, edit).synced().withWorker()
			s.change(2)
			s.interceptWith(func(w http.ResponseWriter, _ *http.Request) bool {
				w.WriteHeader(http.StatusInternalServerError)
				return true
			})
			for range 2 {
				r := s.expect(http.StatusBadGateway, userRoute+"2?max_age=0s", "")
				require.Contains(t, r.payload("error"), "500")
				require.NotContains(t, r.body, "v0")
			}
			require.Equal(t, "v0", s.expect(http.StatusOK, userRoute+"2", "").payload("record.name"))

			s.interceptWith(nil)
			require.Equal(t, "v1", s.expect(http.StatusOK, userRoute+"2?max_age=0s", "").payload("record.name"))
		})
	}
}

func TestReadWithMaxAgeAsksTheSourceForAnUnknownRef(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25).synced().withWorker()
	s.change(26)
	s.expect(http.StatusNotFound, userRoute+"26", "")
	require.Equal(t, `["v1","v1"]`, s.expect(http.StatusOK, userRoute+"26?max_age=1h", "").payload("record.[name,bio]"))
	require.Contains(t, s.expect(http.StatusNotFound, userRoute+"99?max_age=1h", "").payload("error"), "99")
}
