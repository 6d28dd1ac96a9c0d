# Every release runs this file, so it may use only what the first one had.
shutdown_grace: 200ms
x-source: &source
  base_url: ${API}
  schedule: off
sources:
  shop:
    <<: *source
    ttl: 1d
    auth: {type: oauth2, token_url: "${API}/token", client_id: app, client_secret: secret, refresh_token: refresh-0}
    conflict: manual
    replicate: {url: "file://${STORAGE}/", identity: "${LOG_KEY}", layout: "${LAYOUT}", schedule: "${EXCHANGE:-off}"}
    webhooks:
      changed: {entity: users, id: user, fields: [bio]}
    entities:
      users:
        list: {path: /shop/users, pagination: link}
        get: {path: "/shop/users/{id}"}
        loaders:
          profile: {path: "/shop/profiles/{id}", fields: {bio: text}}
        write: {create: /shop/users, update: "/shop/users/{id}", delete: "/shop/users/{id}"}
      teams:
        list: {path: /shop/teams, pagination: link}
        collections:
          members: {entity: users, path: "/shop/teams/{id}/members", pagination: link}
  news: # has no TTL, so every sync asks for what follows its cursor
    <<: *source
    entities:
      posts:
        list: {path: /news/posts, pagination: link, incremental: {field: updated_at, param: since}}
  depot:
    <<: *source
    ttl: 1d
    entities:
      orders:
        list: {path: /depot/orders, pagination: link}
  bank:
    <<: *source
    ttl: 1d
    entities:
      accounts:
        list: {path: /bank/accounts, pagination: link}
        loaders:
          balance: {path: "/bank/balances/{id}", fields: {balance: integer}}
  notes:
    type: local
    entities:
      notes:
        fields: {id: text, title: text, pinned: boolean}
