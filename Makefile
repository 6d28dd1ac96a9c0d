# "make help" lists the targets.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST ?= dist
PACKAGES ?= ./...
TESTFLAGS ?= -race
POSTGRES ?=
DURATION ?= 3m
SEED ?= $(shell date +%s)

GOLANGCI_LINT_VERSION := v2.15.0
TYPESCRIPT_VERSION := 5.9.3

LDFLAGS := -X github.com/freshet-sync/freshet/internal/cli.version=$(VERSION)
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)
# Most of the linter's code never runs, so optimising it would only cost time.
HASTY := -gcflags=all=-dwarf=false -gcflags='github.com/...=-N -l -dwarf=false'
WITH_SERVERS := go run ./internal/testing/testenv/withservers $(if $(POSTGRES),-postgres $(POSTGRES))

# scripts/install.sh puts tools in bin, and Debian puts pgbouncer in sbin.
export PATH := $(PATH):$(CURDIR)/bin:/usr/sbin

# Building, linting and packing with the same settings compiles the dependencies
# once. Only the race detector needs cgo.
export GOFLAGS += -trimpath
export CGO_ENABLED := 0

.PHONY: help build run tools server-tools modules test test-deploy test-servers lint linter chaos bench dist clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

build: ## Build bin/freshet
	go build -ldflags '$(LDFLAGS)' -o bin/freshet ./cmd/freshet

run: build ## Sync the example API twice and show the result; CONFIG=my.yaml syncs yours
	@scripts/run.sh "$(CONFIG)"

tools: ## Install what the tests need and this machine lacks
	@scripts/install.sh postgres redis cc node chromium age pgbouncer promtool ps

modules:
	go mod download
	go -C deploy/check mod download

test: tools $(if $(filter ./...,$(PACKAGES)),test-deploy) ## Run the tests on real PostgreSQL and Redis; PACKAGES and TESTFLAGS narrow them, and POSTGRES=14 or 18 picks a version
	$(WITH_SERVERS) env CGO_ENABLED=1 go test -vet=off -count=1 -timeout 30m $(TESTFLAGS) $(PACKAGES)

test-deploy: tools ## Check the files in deploy/ and the workflows
	$(WITH_SERVERS) go test -C deploy/check -vet=off -count=1 ./...

server-tools:
	@scripts/install.sh postgres redis node redmine sqlite3 mariadb php wordpress

test-servers: server-tools ## Mirror real Redmine, WordPress, OData and GraphQL servers, on Debian with Node.js 20; ARGS such as '-seed 7 -rounds 20' are passed on
	$(WITH_SERVERS) go test -vet=off -count=1 -timeout 30m -tags servers ./internal/testing/servers $(ARGS)

lint: linter ## Run go vet, golangci-lint and tsc
	@scripts/install.sh node
	go vet -tags servers ./...
	GOOS=darwin go vet ./internal/embedded
	$(GOLANGCI_LINT) run --allow-serial-runners
	cd deploy/check && ../../$(GOLANGCI_LINT) run --allow-serial-runners
	scripts/check-js.sh $(TYPESCRIPT_VERSION)

linter: $(GOLANGCI_LINT)

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/bin" go install $(HASTY) -ldflags '-s -w' github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/golangci-lint $@

chaos: ## Inject random faults into a fleet for DURATION, chosen by SEED, then compare everything
	@scripts/install.sh postgres redis
	go test -count=1 -timeout 0 -v -run TestChaos ./internal/testing/chaos -seed $(SEED) -duration $(DURATION)

bench: ## Run the benchmarks; ARGS are passed on
	@scripts/install.sh postgres redis
	go run ./bench $(ARGS)

dist: ## Build an archive in DIST for each of PLATFORMS
	scripts/dist.sh "$(DIST)" '$(VERSION)' '$(LDFLAGS)' $(PLATFORMS)

clean: ## Remove what was built
	rm -rf bin dist
