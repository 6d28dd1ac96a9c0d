//go:build servers

package servers

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// graphql is json-graphql-server with 250 posts. Its pages count from 0, and its
// mutations take flat arguments. Their mirror is blog.posts.
type graphql struct {
	t      *testing.T
	url    string
	client client
}

// The server's database is the object that it is given. Its own program keeps
// that to itself, so this one also serves it, at /database.
const graphqlProgram = `
const { jsonGraphqlExpress } = require("json-graphql-server/node");
const data = require("./data.json");
require("express")()
	.get("/database", (request, response) => response.json(data.posts))
	.use("/graphql", jsonGraphqlExpress(data))
	.listen(Number(process.argv[2]), "127.0.0.1");
`

func startGraphQL(t *testing.T) *graphql {
	var posts []row
	for n := 1; n <= 250; n++ {
		posts = append(posts, row{"id": n, "title": fmt.Sprint("Post ", n), "views": 7 * n})
	}
	data, err := json.Marshal(row{"posts": posts})
	require.NoError(t, err)
	modules := filepath.Join(testenv.NPM(t, "json-graphql-server@3.3.2"), "node_modules")
	url := "http://" + testenv.OwnServer(t, func(s *testenv.Server) []string {
		s.WriteFile(t, "data.json", string(data))
		return []string{"env", "NODE_PATH=" + modules, "node", s.WriteFile(t, "server.js", graphqlProgram), s.Port()}
	}).Addr
	return &graphql{t: t, url: url, client: client{t: t, base: url}}
}

// config returns a freshet.yaml with these keys, indented by 8, for the entity.
func (g *graphql) config(entity string) string {
	return `sources:
  blog:
    base_url: ` + g.url + `
    entities:
      posts:` + entity
}

func (g *graphql) records() records {
	found := decodeRecords(g.t, g.client.call(http.MethodGet, "/database", nil))
	for id, post := range found {
		post["id"] = id // GraphQL sends an ID as a string
	}
	return found
}

func (*graphql) mirrorQuery() string {
	return `SELECT id::text, title, views FROM blog.posts WHERE _deleted_at IS NULL`
}

// mutate runs mutations, such as `removePost(id: 3) { id }`.
func (g *graphql) mutate(mutations string) {
	g.t.Helper()
	answer := g.client.call(http.MethodPost, "/graphql", row{"query": "mutation {" + mutations + "}"})
	require.NotContains(g.t, decode[row](g.t, answer), "errors", answer)
}
