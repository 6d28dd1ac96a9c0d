//go:build servers

package servers

import (
	"math/rand/v2"
	"strings"

	"github.com/stretchr/testify/require"
)

// followInit syncs with the file that init wrote, unchanged, before and after
// edits at the source.
func followInit(p *project, s editable, source, entity string) {
	p.t.Log(p.config())
	p.sync()
	p.equals(s)
	require.Zero(p.t, p.sync().Requests, "nothing is stale yet")

	r, ids := rand.New(rand.NewPCG(*seed, 1)), s.records().ids()
	s.create(r)
	s.change(r, ids[1])
	s.clear(ids[2])
	p.run("invalidate", source, entity, "--all") // in place of waiting for the TTL
	p.sync()
	p.equals(s)

	s.remove(ids[3])
	p.scan()
	p.equals(s)
}

const goneIfDenied = "responses: [{status: [401, 403], then: gone}]"

// requireDenialIsSettled follows a user whose get is refused for one record that
// has left the list. Replacing before with after in the file is the cure.
func requireDenialIsSettled(p *project, s server, id, before, after string) {
	t := p.t
	told := p.try("sync", "--mode", "ongoing").String()
	require.Contains(t, p.mirrored(s.mirrorQuery()), id, "a refusal alone deletes nothing")

	require.Contains(t, p.config(), before)
	p.configure(strings.Replace(p.config(), before, after, 1))
	p.scan()
	p.equals(s)

	require.Regexp(t, `responses.*gone`, told)
	require.NotContains(t, told, "check the source's auth")
}
