package releases

import (
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// Both versions are put through the same work, and all that a program could read
// from the release has to be there to read from today's binary.
func TestWhatProgramsReadFromAReleaseIsStillThere(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release, today version) {
		was, is := takeTour(t, release, release), takeTour(t, today, release)
		t.Run("task payloads", func(t *testing.T) { assertKept(t, was.payloads, is.payloads) })
		t.Run("JSON output", func(t *testing.T) { assertKept(t, was.output, is.output) })
		t.Run("routes", func(t *testing.T) { assertKept(t, was.routes, is.routes) })
		t.Run("metrics", func(t *testing.T) { assertKept(t, was.metrics, is.metrics) })
	})
}

// tour collects what one version shows of the things that a release has.
type tour struct {
	*filled
	version, release                  version
	payloads, output, routes, metrics facts
}

func takeTour(t *testing.T, v, release version) *tour {
	r := &tour{fill(t, v, "batching", syscall.SIGTERM), v, release, facts{}, facts{}, facts{}, facts{}}

	// Until the queues are resumed, all that is owed holds still.
	r.print(t, "plan")
	r.print(t, "status")
	r.print(t, "outbox list")
	resume := r.pauseQueues(t)
	idle := r.withEnv("EXCHANGE=1s").start(t, v, "serve")
	r.readQueues(t)
	r.scrape(t, idle)
	idle.stop(t, syscall.SIGTERM)
	resume()

	server := r.start(t, v, "serve")
	for _, run := range r.runs {
		require.Equal(t, "complete", server.runStatus(t, run, "60s"))
	}
	r.settle(t, 2)
	r.callRoutes(t, server)
	r.scrape(t, server)
	server.stop(t, syscall.SIGTERM)

	r.printResults(t)
	if v == release {
		r.assertSawAllCommands(t)
		r.assertSawAllRoutes(t)
		r.assertSawAllMetrics(t)
	}
	return r
}

// settle waits until the outbox has so many edits, all of which wait for a person.
func (r *tour) settle(t *testing.T, parked int) (edits []operation) {
	t.Helper()
	testenv.Eventually(t, "the outbox to settle", func() bool {
		edits = r.outbox(t, r.version)
		return len(edits) == parked && !slices.ContainsFunc(edits, func(o operation) bool { return o.State != "conflict" && o.State != "rejected" })
	})
	return edits
}

// declared returns the distinct first groups of a pattern in a text of the release.
func declared(t *testing.T, pattern, text string) (names []string) {
	t.Helper()
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		names = append(names, match[1])
	}
	require.NotEmpty(t, names, "the release has nothing like %s", pattern)
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

func (r *tour) readQueues(t *testing.T) {
	for _, kind := range declared(t, `Type\w+ += "(freshet:\w+)"`, readFile(t, r.release.tree+"/tasks/tasks.go")) {
		r.awaitTask(t, kind)
	}
	for _, task := range r.tasks(t) {
		r.payloads.addShape(task.Type+" payload", decode[any](t, string(task.Payload)))
	}
}

var label = regexp.MustCompile(`(\w+)="([^"]*)"`)

func (r *tour) scrape(t *testing.T, from *server) {
	var text string
	testenv.Eventually(t, "the refs to be counted", func() bool {
		text = from.ok(t, "GET /metrics", "")
		return strings.Contains(text, "\nfreshet_refs{")
	})
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); strings.HasPrefix(line, "# TYPE freshet_") {
			r.metrics.add("%s", words[2])
			r.metrics.add("%s is a %s", words[2], words[3])
		} else if name, labels, _ := strings.Cut(line, "{"); strings.HasPrefix(name, "freshet_") {
			for _, pair := range label.FindAllStringSubmatch(labels, -1) {
				r.metrics.add("%s has the label %s", name, pair[1])
				// The values of the others are names, ids, or depend on timing.
				if slices.Contains([]string{"state", "outcome", "event", "dependency"}, pair[1]) {
					r.metrics.add("%s{%s}", name, pair[0])
				}
			}
		}
	}
}

func (r *tour) assertSawAllMetrics(t *testing.T) {
	for _, name := range declared(t, "(?m)^\\| `(freshet_\\w+)`", readFile(t, r.release.tree+"/docs/monitoring.md")) {
		assert.True(t, r.metrics[name], "the tour has to make the release report %s", name)
	}
}
