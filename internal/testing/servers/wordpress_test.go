//go:build servers

package servers

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os/user"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// wordpressZone is behind UTC. It had summer time in 2021, the year of the first
// posts, and has none now, so that no test runs in an hour that comes twice.
const wordpressZone = "America/Mexico_City"

const wordpressPosts = "/wp-json/wp/v2/posts"

// wordpress has 120 posts by its admin, of which every twentieth is a draft or
// private. An author can see the published ones and their own, and a visitor
// only the published ones. Their mirror is wordpress.posts.
type wordpress struct {
	t                      *testing.T
	url, socket            string
	passwords              map[string]string // by user
	admin, author, visitor client

	// utc is the suffix of the mirror's columns that are compared as instants:
	// "_gmt", or "" if the source has a timezone.
	utc string
}

func startWordPress(t *testing.T) *wordpress {
	me, err := user.Current()
	require.NoError(t, err)
	w := &wordpress{t: t, utc: "_gmt"}
	testenv.OwnServer(t, func(s *testenv.Server) []string {
		w.socket = filepath.Join(s.Dir, "socket")
		options := []string{
			"--no-defaults", "--user=" + me.Username, "--datadir=" + filepath.Join(s.Dir, "data"), "--tmpdir=" + s.Dir,
			"--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0", "--innodb-use-native-aio=0", "--debug-no-sync",
		}
		output(t, slices.Concat([]string{"mariadb-install-db"}, options, []string{"--auth-root-authentication-method=normal", "--skip-test-db"})...)
		return slices.Concat([]string{"mariadbd"}, options, []string{"--bind-address=127.0.0.1", "--port=" + s.Port(), "--socket=" + w.socket})
	})
	w.sql(`CREATE DATABASE wordpress CHARACTER SET utf8mb4`)

	testenv.OwnServer(t, func(s *testenv.Server) []string {
		w.url = "http://" + s.Addr
		php := []string{
			"env", "WORDPRESS=" + filepath.Join(testenv.Root(t), "bin", "wordpress"), "ZONE=" + wordpressZone,
			"SITE=" + s.Dir, "SITE_URL=" + w.url, "DB_HOST=localhost:" + w.socket, "php",
		}
		site := testdata(t, "wordpress/site.php")
		w.passwords = decode[map[string]string](t, output(t, slices.Concat(php, []string{site, "install"})...))
		return slices.Concat(php, []string{"-S", s.Addr, site})
	})
	w.admin = client{t, w.url, http.Header{"Authorization": {w.authorization("admin")}}}
	w.author = client{t, w.url, http.Header{"Authorization": {w.authorization("author")}}}
	w.visitor = client{t: t, base: w.url}
	return w
}

func (w *wordpress) authorization(user string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+w.passwords[user]))
}

// config returns a freshet.yaml with these keys, indented by 8, for the entity.
// With no user it is a visitor's. With zoned, the source has its timezone, and
// from then on the local times are those that are compared.
func (w *wordpress) config(user string, zoned bool, entity string) string {
	config := "sources:\n  wordpress:\n    base_url: " + w.url + "\n"
	if user != "" {
		config += fmt.Sprintf("    auth: {type: basic, username: %s, password: %q}\n", user, w.passwords[user])
	}
	if zoned {
		config, w.utc = config+"    timezone: "+wordpressZone+"\n", ""
	}
	return config + "    entities:\n      posts:" + entity
}

// sql returns what a statement on WordPress's database prints.
func (w *wordpress) sql(statement string) string {
	w.t.Helper()
	return output(w.t, "mariadb", "--no-defaults", "--socket", w.socket, "--user", "root", "--default-character-set", "utf8mb4",
		"--batch", "--raw", "--skip-column-names", "--execute", statement)
}

func (w *wordpress) records() records {
	return decodeRecords(w.t, w.sql(`
		SET time_zone = '+00:00';
		SELECT json_arrayagg(json_object(
			'id', ID, 'status', post_status, 'title', post_title,
			'content', if(post_content = '', '', concat('<p>', post_content, '</p>\n')),
			'tag', (SELECT min(term_id) FROM wordpress.wp_term_relationships JOIN wordpress.wp_term_taxonomy USING (term_taxonomy_id)
				WHERE object_id = ID AND taxonomy = 'post_tag'),
			'date', unix_timestamp(post_date_gmt), 'modified', unix_timestamp(post_modified_gmt)))
		FROM wordpress.wp_posts WHERE post_type = 'post' AND post_status IN ('publish', 'future')`))
}

func (w *wordpress) mirrorQuery() string {
	return `
		SELECT id, status, title->>'rendered' AS title, content->>'rendered' AS content, tags->0 AS tag,
			extract(epoch FROM date` + w.utc + `::timestamptz)::bigint AS date,
			extract(epoch FROM modified` + w.utc + `::timestamptz)::bigint AS modified
		FROM wordpress.posts WHERE _deleted_at IS NULL`
}

// schedule has the author write a post for five months from now, and returns its
// id. WordPress gives that as the time when it was modified.
func (w *wordpress) schedule() string {
	date := time.Now().UTC().AddDate(0, 5, 0).Format("2006-01-02T15:04:05")
	post := decode[row](w.t, w.author.call(http.MethodPost, wordpressPosts, row{"title": "Later", "status": "future", "date_gmt": date}))
	require.Equal(w.t, date, post["modified_gmt"])
	return fmt.Sprint(post["id"])
}

func (w *wordpress) update(id string, fields row) {
	w.t.Helper()
	w.admin.call(http.MethodPost, wordpressPosts+"/"+id, fields)
}

func (*wordpress) draw(r *rand.Rand) row {
	return row{"title": phrase(r), "content": phrase(r), "tags": []int{1 + r.IntN(3)}, "status": "publish"}
}

func (w *wordpress) create(r *rand.Rand)            { w.admin.call(http.MethodPost, wordpressPosts, w.draw(r)) }
func (w *wordpress) change(r *rand.Rand, id string) { w.update(id, w.draw(r)) }
func (w *wordpress) clear(id string)                { w.update(id, row{"content": "", "tags": []int{}}) }
func (w *wordpress) reveal(id string)               { w.update(id, row{"status": "publish"}) }

func (w *wordpress) hide(r *rand.Rand, id string) {
	w.update(id, row{"status": pick(r, "draft", "private", "pending")})
}

func (w *wordpress) remove(id string) {
	w.admin.call(http.MethodDelete, wordpressPosts+"/"+id+"?force=true", nil)
}
