//go:build servers

package servers

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

// modified_after is in the site's zone, and leaves out the second that it names.
func wordpressEntity(statuses, getKeys string) string {
	return `
        list:
          path: ` + wordpressPosts + `
          query: {status: "` + statuses + `", orderby: id, order: asc}
          pagination: {type: link, size_param: per_page, size: 50}
          incremental: {field: modified, param: modified_after, lookback: 1s}
        get: {path: "` + wordpressPosts + `/{id}"` + getKeys + `}
`
}

func TestWordPressIsMirroredThroughRoundsOfEditsBesideAScheduledPost(t *testing.T) {
	t.Parallel()
	for name, zoned := range map[string]bool{"with timezone": true, "without timezone": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := startWordPress(t)
			p := newProject(t, w.config("author", zoned, wordpressEntity("publish,future", ", "+goneIfDenied)))
			playRounds(p, w, "wordpress", "posts", w.schedule())
		})
	}
}

func TestWordPressTimesInUTCStayRightBesideATimezone(t *testing.T) {
	t.Parallel()
	w := startWordPress(t)
	p := newProject(t, w.config("", true, wordpressEntity("publish", "")))
	p.sync()
	p.equals(w)
	w.utc = "_gmt"
	p.equals(w)
}

func TestWordPressPostThatIsWithdrawnIsToldWithTheKeyThatSettlesIt(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		user, status string
		answer       int
	}{{"", "draft", http.StatusUnauthorized}, {"author", "private", http.StatusForbidden}} {
		t.Run(c.status, func(t *testing.T) {
			t.Parallel()
			w := startWordPress(t)
			p := newProject(t, w.config(c.user, false, wordpressEntity("publish", "")))
			p.sync()

			w.update("2", row{"status": c.status})
			reader := map[string]client{"": w.visitor, "author": w.author}[c.user]
			require.Equal(t, c.answer, reader.status(wordpressPosts+"/2"))
			requireDenialIsSettled(p, w, "2", `/{id}"}`, `/{id}", `+goneIfDenied+"}")
		})
	}
}

func TestWordPressIsMirroredFromTheFileOfInit(t *testing.T) {
	t.Parallel()
	w := startWordPress(t)
	p := newProject(t, "")
	told := p.run("init", w.url+wordpressPosts, "--name", "wordpress")
	followInit(p, w, "wordpress", "posts")
	require.Contains(t, told.String()+p.config(), "timezone", "date and date_gmt show that the site is not in UTC")
}
