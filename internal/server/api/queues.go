package api

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/hibiken/asynqmon"
	"github.com/redis/go-redis/v9"
)

const queuesPolicy = "default-src 'self'; script-src 'self' 'unsafe-inline'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"

func (s *Server) queueRoutes() []route {
	// The monitor is never closed, which would close the engine's client.
	monitor := asynqmon.New(asynqmon.Options{RootPath: "/queues", RedisConnOpt: openClient{s.redis}})
	return []route{{pattern: "/queues/", handle: func(w http.ResponseWriter, r *http.Request) error {
		w.Header().Set("Content-Security-Policy", queuesPolicy)
		if !strings.HasPrefix(r.URL.Path, "/queues/api/") && !strings.HasPrefix(r.URL.Path, "/queues/static/") {
			page := &heldPage{ResponseWriter: w}
			defer page.sendWithoutFonts()
			w = page
		}
		monitor.ServeHTTP(w, r)
		return nil
	}}}
}

// openClient hands asynq a client that is already connected.
type openClient struct{ client redis.UniversalClient }

func (c openClient) MakeRedisClient() any { return c.client }

// remoteStyles matches the web fonts that asynqmon's page links to. It looks
// the same with the system's, and would not draw while they time out.
var remoteStyles = regexp.MustCompile(`<link rel="stylesheet" href="https://[^>]*>`)

type heldPage struct {
	http.ResponseWriter
	body []byte
}

func (p *heldPage) Write(b []byte) (int, error) {
	p.body = append(p.body, b...)
	return len(b), nil
}

func (p *heldPage) sendWithoutFonts() {
	_, _ = p.ResponseWriter.Write(remoteStyles.ReplaceAll(p.body, nil)) // the client has gone
}
