//go:build servers

package servers

import "testing"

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

func TestGraphQLPagesThatCountFromZeroAreAllMirrored(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]string{"with start": ", start: 0", "without start": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := startGraphQL(t)
			p := newProject(t, g.config(graphqlEntity(keys)))
			p.sync()
			p.equals(g)

			g.mutate(`
				createPost(title: "New", views: 1) { id }
				updatePost(id: 2, title: "Changed") { id }
				removePost(id: 3) { id }`)
			p.sync()
			p.equals(g)
		})
	}
}
