package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// floor returns the seconds that it takes to download the pages and then COPY
// the same rows, already rendered, into the same shape of table; and their digest.
func (b *bench) floor(src *source) (seconds float64, rows string) {
	var data []byte
	for id := 1; id <= src.rows; id++ {
		data = fmt.Appendf(data, copyFormat, item(id)...)
	}
	s := b.newSite(src.config(""))
	defer s.drop()
	must(s.db.Exec(b.ctx, `CREATE TABLE items `+shape))
	b.settle()
	start := time.Now()
	for after := 0; after <= src.rows; after += pageSize {
		request := must(http.NewRequestWithContext(b.ctx, http.MethodGet, fmt.Sprint(src.URL, "/items?after=", after), nil))
		response, err := src.Client().Do(request)
		check(err)
		must(io.Copy(io.Discard, response.Body))
		check(response.Body.Close())
	}
	must(s.db.PgConn().CopyFrom(b.ctx, bytes.NewReader(data), `COPY items FROM STDIN`))
	return time.Since(start).Seconds(), s.digest("items")
}

// digest sums up every value of a table of items, whatever the order of its rows.
func (s *site) digest(table string) string {
	return value[string](s, `
		SELECT count(*) || ' rows, sum ' || sum(hashtextextended(ROW(`+strings.Replace(columns, "price", "trim_scale(price)", 1)+`)::text, 0))
		FROM `+table)
}

// firstLoad syncs into an empty database, and checks the rows.
func (b *bench) firstLoad(src *source, binary, rows string) (*site, outcome) {
	s := b.newSite(src.config(""))
	b.settle()
	o, stdout := b.measure(binary, "sync", "--config", s.config, "--json")
	check(json.Unmarshal(stdout, &o.Counts))
	got := s.digest("api.items")
	expect(got == rows, "Freshet stored %s, not %s", got, rows)
	return s, o
}

func (b *bench) load() {
	src, got := b.newSource(b.rows), samples{}
	defer src.Close()
	const versions = `SELECT sum(hashtextextended(xmin::text || ctid::text, 0))::text FROM api.items`
	rewritten := false
	for range b.runs {
		floor, rows := b.floor(src)
		s, first := b.firstLoad(src, b.binary, rows)
		before := value[string](s, versions)
		b.settle()
		src.requests.Store(0)
		fresh := s.freshet("sync")
		got.add("requests", float64(src.requests.Load()))
		scan := s.freshet("sync", "--mode", "full")
		expect(scan.Unchanged == int64(b.rows), "the re-scan saw %d unchanged rows", scan.Unchanged)
		rewritten = rewritten || value[string](s, versions) != before
		s.drop()
		got.add("floor", floor)
		got.add("first", first.seconds)
		got.add("memory", first.megabytes)
		got.add("fresh", fresh.seconds)
		got.add("scan", scan.seconds)
	}
	first, floor, fresh, scan := got.median("first"), got.median("floor"), got.median("fresh"), got.median("scan")
	ratio, text := got.ratio("first", "floor")
	b.report(fmt.Sprintf("First load of %d rows", b.rows), "at most 2.5x the floor", ratio <= 2.5,
		"%s (%.2f s, floor %.2f s), %.0f MB", text, first, floor, got.median("memory"))
	b.report("Sync with nothing stale", "0 requests, at most 10%", got.percentile("requests", 100) == 0 && fresh <= first/10,
		"%.0f requests, %.1f%% of the first load (%.3f s)", got.percentile("requests", 100), 100*fresh/first, fresh)
	b.report("Full re-scan of unchanged data", "at most 1x, no row rewritten", scan <= first && !rewritten,
		"%.2fx the first load (%.2f s), rows rewritten: %t", scan/first, scan, rewritten)
}

// changeLog compares a first load with that of a build whose changelog.appendEntries returns at once.
func (b *bench) changeLog() {
	const signature = "i int) []byte) error {\n"
	original := must(filepath.Abs("internal/mirror/changelog/changelog.go"))
	code := string(must(os.ReadFile(original)))
	expect(strings.Count(code, signature) == 1, "changelog.appendEntries is not where the benchmark expects it")
	patched, overlay := filepath.Join(b.dir, "changelog.go"), filepath.Join(b.dir, "overlay.json")
	check(os.WriteFile(patched, []byte(strings.Replace(code, signature, signature+"return nil\n", 1)), 0o600))
	check(os.WriteFile(overlay, must(json.Marshal(map[string]any{"Replace": map[string]string{original: patched}})), 0o600))
	binaries := map[string]string{"with": b.binary, "without": b.build("freshet-without-log", "-overlay", overlay, "./cmd/freshet")}

	src, got := b.newSource(b.rows), samples{}
	defer src.Close()
	_, rows := b.floor(src)
	for range b.runs {
		for name, binary := range binaries {
			s, o := b.firstLoad(src, binary, rows)
			logged := value[int](s, `SELECT coalesce(sum(size), 0) FROM freshet.change_log`)
			expect((logged == b.rows) == (name == "with"), "the build %s the log has logged %d changes", name, logged)
			s.drop()
			got.add(name, o.seconds)
		}
	}
	speed, text := got.ratio("without", "with")
	b.report("Change log in a first load", "at most 25% of its speed", speed >= 0.75,
		"%.0f%%: %s the speed (%.2f s, without %.2f s)", 100*(1-speed), text, got.median("with"), got.median("without"))
}
