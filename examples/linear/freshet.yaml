# Teams and issues of one Linear workspace, over GraphQL.
#
#   LINEAR_API_KEY=lin_api_... freshet sync -c examples/linear/freshet.yaml
#
# Never run against Linear itself: it is tested against a stand-in.
sources:
  linear:
    base_url: "${LINEAR_API_URL:-https://api.linear.app}"
    auth: {type: api_key, header: Authorization, key: "${LINEAR_API_KEY}"} # a personal key has no "Bearer"
    rate_limit: 1500/h
    ttl: 5m
    entities:
      teams:
        list:
          path: /graphql
          body:
            query: |
              query ($first: Int, $after: String) {
                teams(first: $first, after: $after, includeArchived: true) {
                  nodes { id key name createdAt updatedAt archivedAt }
                  pageInfo { hasNextPage endCursor }
                }
              }
          records: data.teams.nodes
          pagination: &pages {type: cursor, param: after, size_param: first, size: 100}
          ttl: 1h
      issues:
        list:
          path: /graphql
          body:
            query: &issues |
              query ($first: Int, $after: String, $filter: IssueFilter) {
                issues(first: $first, after: $after, filter: $filter, includeArchived: true) {
                  nodes {
                    id identifier title description priority estimate dueDate trashed
                    createdAt updatedAt completedAt archivedAt
                    state { name } team { id } assignee { id }
                  }
                  pageInfo { hasNextPage endCursor }
                }
              }
          records: data.issues.nodes
          pagination: *pages
          incremental: {field: updatedAt, param: filter.updatedAt.gte, lookback: 1m}
        get: # up to 50 issues in one request
          path: /graphql
          body:
            query: *issues
            variables: {first: 50, filter: {id: {in: ["{ids}"]}}}
          records: data.issues.nodes
          batch_size: 50
        deleted: {field: trashed}
        fields:
          estimate: number
          dueDate: date
          completedAt: timestamp
          archivedAt: timestamp
          state_name: {type: text, from: state.name}
          team_id: {type: text, from: team.id, ref: teams}
          assignee_id: {type: text, from: assignee.id}

    # Point a webhook for issues at /v1/sources/linear/webhooks/issues.
    # webhooks:
    #   issues:
    #     verify: {type: hmac, header: Linear-Signature, secret: "${LINEAR_WEBHOOK_SECRET}"}
    #     status: 200 # Linear takes any other for a failure
    #     match: {body: {type: Issue}}
    #     entity: issues
    #     id: data.id
