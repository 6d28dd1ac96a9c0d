//go:build servers

package servers

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// server is a running server with one table that the tests mirror.
type server interface {
	// records reads from the server's database those that Freshet's user may see.
	records() records
	// mirrorQuery selects the same columns from the mirror's live rows.
	mirrorQuery() string
}

type row = map[string]any

// records are rows by their column "id". Numbers are json.Number.
type records map[string]row

func (r records) ids() []string { return slices.Sorted(maps.Keys(r)) }

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	require.NoError(t, decoder.Decode(&value), text)
	return value
}

func decodeRecords(t *testing.T, array string) records {
	t.Helper()
	found := records{}
	for _, r := range decode[[]row](t, array) {
		id := fmt.Sprint(r["id"])
		require.NotContains(t, found, id)
		found[id] = r
	}
	return found
}

// requireSame names the records and columns that differ.
func requireSame(t *testing.T, source, mirror records) {
	t.Helper()
	require.NotEmpty(t, source)
	var faults []string
	for _, id := range source.ids() {
		if mirror[id] == nil {
			faults = append(faults, fmt.Sprintf("%s is missing: %v", id, source[id]))
			continue
		}
		require.ElementsMatch(t, slices.Collect(maps.Keys(source[id])), slices.Collect(maps.Keys(mirror[id])))
		for column, want := range source[id] {
			if got := mirror[id][column]; !reflect.DeepEqual(want, got) {
				faults = append(faults, fmt.Sprintf("%s has %s %#v, and %#v at the source", id, column, got, want))
			}
		}
	}
	for _, id := range mirror.ids() {
		if source[id] == nil {
			faults = append(faults, fmt.Sprintf("%s is extra: %v", id, mirror[id]))
		}
	}
	if len(faults) > 0 {
		t.Fatalf("the mirror differs from the source in %d places:\n%s", len(faults), strings.Join(faults[:min(len(faults), 20)], "\n"))
	}
}

// client calls a server as somebody other than Freshet.
type client struct {
	t      *testing.T
	base   string
	header http.Header
}

// try sends body, if any, as JSON, and returns the status and the answer.
func (c client) try(method, path string, body any) (int, string) {
	c.t.Helper()
	var sent []byte
	if body != nil {
		var err error
		sent, err = json.Marshal(body)
		require.NoError(c.t, err)
	}
	request, err := http.NewRequestWithContext(c.t.Context(), method, c.base+path, bytes.NewReader(sent))
	require.NoError(c.t, err)
	maps.Copy(request.Header, c.header)
	request.Header.Set("Content-Type", "application/json")
	response, err := (&http.Client{Timeout: testenv.Patience}).Do(request)
	require.NoError(c.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	require.NoError(c.t, err)
	return response.StatusCode, string(answer)
}

// call is try for a request that has to succeed.
func (c client) call(method, path string, body any) string {
	c.t.Helper()
	status, answer := c.try(method, path, body)
	require.Less(c.t, status, 300, "%s %s %v: %s", method, path, body, answer)
	return answer
}

// status returns what a GET is answered with.
func (c client) status(path string) int {
	c.t.Helper()
	status, _ := c.try(http.MethodGet, path, nil)
	return status
}

// execute returns what a program prints.
func execute(argv ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w (\"make test-servers\" installs the servers)\n%s%s", strings.Join(argv, " "), err, out, &stderr)
	}
	return string(out), nil
}

func output(t *testing.T, argv ...string) string {
	t.Helper()
	out, err := execute(argv...)
	require.NoError(t, err)
	return out
}

// testdata returns a path that holds in a server's own working folder too.
func testdata(t *testing.T, name string) string {
	return filepath.Join(testenv.Root(t), "internal", "testing", "servers", "testdata", name)
}
