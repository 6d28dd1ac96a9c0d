//go:build servers

package servers

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func graphqlEntity(pagingKeys string) string {
	return `
        list:
          path: /graphql
          body:
            query: "query ($page: Int, $perPage: Int) { allPosts(page: $page, perPage: $perPage) { id title views } }"
          records: data.allPosts
          pagination: {type: page, size_param: perPage, size: 100` + pagingKeys + `}
`
}

func TestGraphQLPagesThatCountFromZeroAreToldAndThenMirrored(t *testing.T) {
	t.Parallel()
	g := startGraphQL(t)
	p := newProject(t, g.config(graphqlEntity("")))
	told := p.try("sync").String()

	p.configure(g.config(graphqlEntity(", start: 0")))
	p.sync()
	p.equals(g)
	g.mutate(`
		createPost(title: "New", views: 1) { id }
		updatePost(id: 2, title: "Changed") { id }
		removePost(id: 3) { id }`)
	p.sync()
	p.equals(g)

	require.Regexp(t, `start: 0`, told, "the first sync lost a page")
}
