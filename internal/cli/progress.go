package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/runs"
)

const (
	redrawInterval = 200 * time.Millisecond
	// Piped, a step gets a line after firstLine, then ever less often.
	firstLine, rarestLine = time.Second, 30 * time.Second
	rateWindow            = 10 * time.Second
)

// progress shows runs as they go: redrawn in place on a terminal, and otherwise
// as plain lines.
type progress struct {
	out *printer

	mu  sync.Mutex
	ids []string

	meters  map[meterKey]*meter
	waiting map[string]string // what was last said of each run
}

type meterKey struct {
	run  string
	step int
}

func newProgress(out *printer) *progress {
	return &progress{out: out, meters: map[meterKey]*meter{}, waiting: map[string]string{}}
}

func (p *progress) add(run *ranRun) {
	if run.Joined {
		p.out.printf("%s: joined the %s that began %s\n", run.Source, run.Kind, ago(run.CreatedAt))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ids = append(p.ids, run.ID)
}

// follow shows the added runs until ctx ends.
func (p *progress) follow(ctx context.Context, e *engine.Engine) {
	interval := firstLine / 2
	if p.out.terminal {
		interval = redrawInterval
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
		p.mu.Lock()
		ids := slices.Clone(p.ids)
		p.mu.Unlock()
		var views []*engine.Run
		for _, id := range ids {
			// Whoever waits for the run reports a lasting failure to read it.
			if view, err := e.Run(ctx, id); err == nil {
				views = append(views, view)
			}
		}
		if len(views) == len(ids) {
			p.show(views, time.Now())
		}
	}
}

// finish is called after follow has returned.
func (p *progress) finish(ended []*ranRun) {
	p.out.setFooter(nil)
	for _, run := range ended {
		if !p.out.terminal && run.Ended() {
			p.printLines(run.Run, time.Now())
		}
	}
}

func (p *progress) show(views []*engine.Run, now time.Time) {
	if p.out.terminal {
		p.out.setFooter(p.draw(views, now))
		return
	}
	for _, run := range views {
		p.printLines(run, now)
	}
}

func (p *progress) meter(run *engine.Run, step int, now time.Time) *meter {
	key := meterKey{run.ID, step}
	if p.meters[key] == nil {
		p.meters[key] = &meter{due: now.Add(firstLine / 2), pause: firstLine}
	}
	p.meters[key].observe(run.Steps[step], now)
	return p.meters[key]
}

func shown(step runs.StepView) bool { return step.Status == ledger.Running || step.Requests > 0 }

func (p *progress) printLines(run *engine.Run, now time.Time) {
	for i, step := range run.Steps {
		if !shown(step) {
			continue
		}
		m, name := p.meter(run, i, now), run.Source+"."+step.Entity+" "+step.Loader
		switch {
		case m.ended:
		case step.Status != ledger.Running:
			m.ended = true
			p.out.printf("%s: %s, %s done in %s\n", name, step.Status, count(step.Done), span(step.Elapsed))
		case !now.Before(m.due):
			m.pause = min(2*m.pause, rarestLine)
			m.due = now.Add(m.pause)
			parts := []string{m.amount(), m.percent(), m.speed(), m.left()}
			p.out.printf("%s: %s\n", name, strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ", "))
		}
	}
	if run.Waiting != "" && run.Waiting != p.waiting[run.ID] {
		p.waiting[run.ID] = run.Waiting
		p.out.printf("%s: waiting: %s\n", run.Source, run.Waiting)
	}
}

func (p *progress) draw(views []*engine.Run, now time.Time) []styled {
	width, height := p.out.size()
	t := p.out.newTable("", "", "", "", ">", ">", ">", "")
	var notes []styled
	var finished []int
	for _, run := range views {
		for i, step := range run.Steps {
			if !shown(step) {
				continue
			}
			m, name := p.meter(run, i, now), run.Source+"."+step.Entity
			if step.Status == ledger.Running {
				t.add(p.out.paint(cyan, spinner(now)), name, step.Loader, p.bar(step, width), m.percent(), m.amount(), m.speed(), m.left())
				continue
			}
			mark := "✗"
			if step.Status == ledger.Complete {
				mark = "✓"
			}
			finished = append(finished, len(t.rows))
			t.add(p.out.status(step.Status, mark), name, step.Loader, "", "", count(step.Done), "", p.out.paint(dim, "in "+span(step.Elapsed)))
		}
		if run.Waiting != "" {
			notes = append(notes, p.out.paint(yellow, run.Source+" is waiting: "+run.Waiting))
		}
	}
	// Lines that scroll off the top could not be redrawn; finished steps give way first.
	lines, room := append(t.lines(), notes...), max(height-2, 1)
	for _, row := range slices.Backward(finished[:min(len(finished), max(len(lines)-room, 0))]) {
		lines = slices.Delete(lines, row, row+1)
	}
	return lines[:min(len(lines), room)]
}

func spinner(now time.Time) string {
	frames := []rune("⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏")
	return string(frames[now.UnixNano()/int64(redrawInterval)%int64(len(frames))])
}

func (p *progress) bar(step runs.StepView, width int) styled {
	const otherColumns, longest = 68, 24
	length := min(width-otherColumns, longest)
	if step.Total == 0 || length < 6 {
		return ""
	}
	full := int(min(step.Done, step.Total) * int64(length) / step.Total)
	return p.out.paint(cyan, strings.Repeat("━", full)) + p.out.paint(dim, strings.Repeat("─", length-full))
}

// meter measures one step's recent rate, which a pause before a resume does not lower.
type meter struct {
	step    runs.StepView
	samples []sample
	// For plain lines: when the next is due, and whether the last was printed.
	due   time.Time
	pause time.Duration
	ended bool
}

type sample struct {
	at   time.Time
	done int64
}

func (m *meter) observe(step runs.StepView, now time.Time) {
	if len(m.samples) == 0 && step.Elapsed < rateWindow {
		m.samples = []sample{{now.Add(-step.Elapsed), 0}}
	}
	m.step, m.samples = step, append(m.samples, sample{now, step.Done})
	// The window starts at a sample with less done, so a slow source still has a rate.
	for len(m.samples) > 2 && now.Sub(m.samples[1].at) > rateWindow && m.samples[1].done < step.Done {
		m.samples = m.samples[1:]
	}
	if last := len(m.samples) - 1; last > 1 && m.samples[last-2].done == step.Done {
		m.samples = slices.Delete(m.samples, last-1, last)
	}
}

// rate is per second; zero if it is not yet known.
func (m *meter) rate() float64 {
	first, last := m.samples[0], m.samples[len(m.samples)-1]
	if !last.at.After(first.at) {
		return 0
	}
	return max(float64(last.done-first.done)/last.at.Sub(first.at).Seconds(), 0)
}

func (m *meter) amount() string {
	if m.step.Total == 0 {
		return count(m.step.Done)
	}
	return count(m.step.Done) + "/" + count(m.step.Total)
}

func (m *meter) percent() string {
	if m.step.Total == 0 {
		return ""
	}
	return fmt.Sprintf("%d%%", m.step.Done*100/m.step.Total)
}

func (m *meter) speed() string {
	switch rate := m.rate(); {
	case rate == 0:
		return ""
	case rate < 10:
		return fmt.Sprintf("%.2g/s", rate)
	default:
		return count(int64(rate)) + "/s"
	}
}

func (m *meter) left() string {
	const longest = 1000 * 24 * 3600 // seconds; a Duration cannot hold every guess
	rate := m.rate()
	if rate == 0 || m.step.Total <= m.step.Done {
		return ""
	}
	seconds := min(float64(m.step.Total-m.step.Done)/rate, longest)
	return span(time.Duration(max(seconds+0.5, 1))*time.Second) + " left"
}
