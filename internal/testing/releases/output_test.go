package releases

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// unprinted are the commands whose JSON the tour does not read.
var unprinted = []string{
	"serve", "worker", "scheduler", "outbox", "help", "completion", // have no result
	"schema",     // has a test of its own
	"data-clone", // needs a Meadow API, and prints what sync prints
}

// print notes the exit status and the JSON of a command.
func (r *tour) print(t *testing.T, command string, args ...string) {
	t.Helper()
	stdout, stderr, status := r.try(t, r.version, slices.Concat(strings.Fields(command), args, []string{"--json"})...)
	require.NotEmpty(t, stdout, "%s: %s", command, stderr)
	r.output.add("freshet %s exits with %d", command, status)
	r.output.addShape("freshet "+command+" --json", decode[any](t, stdout))
}

func (r *tour) printResults(t *testing.T) {
	r.print(t, "version")
	r.print(t, "check")
	r.print(t, "sql", "SELECT id, name, active, plan FROM shop.users")
	r.print(t, "replicate", "shop")
	r.print(t, "sync")
	r.print(t, "sync", "shop", "--entity", "users", "--id", "5", "--mode", "full")

	r.exec(t, `UPDATE shop.users SET name = '' WHERE id IN (5, 6)`)
	r.print(t, "sync", "shop")
	rejected := r.settle(t, 2)
	r.print(t, "outbox resolve", rejected[0].ID, "--accept", "server")
	r.print(t, "outbox retry", rejected[1].ID)
	r.print(t, "outbox discard", rejected[1].ID)

	// Some keys appear only when something is wrong: a ref that fails, and a record with no id.
	r.api.with(func(s *source) {
		delete(s.tables["balances"], 1)
		delete(s.tables["orders"][1], "id")
	})
	r.print(t, "invalidate", "bank", "accounts", "1", "--fields", "balance")
	r.print(t, "heal", "bank")
	r.print(t, "sync", "depot", "--mode", "full")
	r.print(t, "status")

	r.run(t, r.version, "invalidate", "bank", "accounts", "--all") // starts a run that no worker takes
	r.print(t, "cancel", "bank")
	r.print(t, "init", r.api.url+"/bank/accounts", "--config", "probed.yaml")
}

func (r *tour) assertSawAllCommands(t *testing.T) {
	commands := facts{}
	commands.addCommand(t, r.release)
	command := regexp.MustCompile(`^freshet ([a-z][a-z-]*(?: [a-z][a-z-]*)?)$`)
	for fact := range commands {
		match := command.FindStringSubmatch(fact)
		if match != nil && !slices.Contains(unprinted, match[1]) && !strings.HasPrefix(match[1], "completion ") {
			assert.True(t, r.output[fact+" --json"], "the tour has to run %s", fact)
		}
	}
}
