version: "2"

run:
  tests: true
  build-tags: [servers]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        # The public packages below the engine import only what lies below them.
        freshness:
          files: ["**/freshness/*.go", "!$test"]
          deny:
            - pkg: github.com/freshet-sync/freshet
              desc: freshness imports nothing of ours
        planner:
          files: ["**/planner/*.go", "**/tasks/*.go", "!**/internal/**", "!$test"]
          deny:
            - pkg: github.com/freshet-sync/freshet/internal
              desc: planner and tasks do not depend on the engine
        # Each stage imports only those after it in this order:
        # cli, server, engine, changes, work, mirror, and then the ground.
        server:
          files: ["**/internal/server/**", "!$test"]
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/cli, desc: it is a stage above}
        engine:
          files: ["**/internal/engine/**", "!$test"]
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/cli, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/server, desc: it is a stage above}
        changes:
          files: ["**/internal/changes/**", "!$test"]
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/cli, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/server, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/engine, desc: it is a stage above}
        work:
          files: ["**/internal/work/**", "!$test"]
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/cli, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/server, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/engine, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/changes, desc: it is a stage above}
        mirror:
          files: ["**/internal/mirror/**", "!$test"]
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/cli, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/server, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/engine, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/changes, desc: it is a stage above}
            - {pkg: github.com/freshet-sync/freshet/internal/work, desc: it is a stage above}
        ground:
          files:
            - "**/internal/**"
            - "**/loaders/**"
            - "!**/internal/cli/**"
            - "!**/internal/server/**"
            - "!**/internal/engine/**"
            - "!**/internal/changes/**"
            - "!**/internal/work/**"
            - "!**/internal/mirror/**"
            - "!**/internal/testing/**"
            - "!$test"
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/cli, desc: the ground imports no stage}
            - {pkg: github.com/freshet-sync/freshet/internal/server, desc: the ground imports no stage}
            - {pkg: github.com/freshet-sync/freshet/internal/engine, desc: the ground imports no stage}
            - {pkg: github.com/freshet-sync/freshet/internal/changes, desc: the ground imports no stage}
            - {pkg: github.com/freshet-sync/freshet/internal/work, desc: the ground imports no stage}
            - {pkg: github.com/freshet-sync/freshet/internal/mirror, desc: the ground imports no stage}
        testing:
          files: ["$all", "!$test", "!**/internal/testing/**", "!**/bench/**"]
          deny:
            - {pkg: github.com/freshet-sync/freshet/internal/testing, desc: it is only for tests and benchmarks}
    errcheck:
      exclude-functions:
        - (github.com/jackc/pgx/v5.Tx).Rollback
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
