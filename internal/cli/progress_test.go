package cli

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/work/runs"
)

func listing(status string, done, total int64, elapsed time.Duration) []*engine.Run {
	step := runs.StepView{Entity: "users", Loader: "list", Status: status, Total: total, Elapsed: elapsed, Counts: tally.Counts{Done: done, Requests: 1}}
	return []*engine.Run{{ID: "run", Source: "shop", Steps: []runs.StepView{step}}}
}

func TestPipedProgressIsAFewPlainLines(t *testing.T) {
	var out strings.Builder
	p, began := newProgress(newPrinter(&out)), time.Now()
	for second := range int64(8) {
		elapsed := time.Duration(second) * time.Second
		p.show(listing("running", 1000*second, 8000, elapsed), began.Add(elapsed))
	}
	for range 2 {
		p.show(listing("complete", 8000, 8000, 8*time.Second), began.Add(8*time.Second))
	}
	require.Equal(t, `shop.users list: 1,000/8,000, 12%, 1,000/s, 7s left
shop.users list: 3,000/8,000, 37%, 1,000/s, 5s left
shop.users list: 7,000/8,000, 87%, 1,000/s, 1s left
shop.users list: complete, 8,000 done in 8s
`, out.String())
}

func TestThePauseBeforeAResumeDoesNotLowerTheRate(t *testing.T) {
	p, now := newProgress(newPrinter(nil)), time.Now()
	p.draw(listing("running", 5000, 10_000, time.Hour), now)
	lines := p.draw(listing("running", 5050, 10_000, time.Hour+time.Second), now.Add(time.Second))
	require.Contains(t, lines[0], "shop.users  list  50%  5,050/10,000  50/s  1m39s left")
}

func TestALogLineGoesAboveTheProgress(t *testing.T) {
	var out strings.Builder
	p := newPrinter(&out)
	p.setFooter([]styled{"one", "two"})
	out.Reset()
	p.printf("news\n")
	require.Regexp(t, `(?s)^\r\x1b\[2A\x1b\[Jnews\n.*one.*two`, out.String())
}

func TestOutsideTextCannotActOnTheTerminal(t *testing.T) {
	const hostile = "\x1b]0;x\a\r\n\u009b\u202e\x7f"
	var out strings.Builder
	p := newPrinter(&out)
	p.printf("%s %v %s\n", hostile, errors.New("\x1b"), p.paint(red, "\xff\b"))
	require.NoError(t, p.printJSON(hostile))
	require.Equal(t, `\x1b]0;x\a\r\n\u009b\u202e\x7f \x1b `+"\uFFFD"+`\b`+"\n"+`"\u001b]0;x\u0007\r\n\u009b\u202e\u007f"`+"\n", out.String())
}
