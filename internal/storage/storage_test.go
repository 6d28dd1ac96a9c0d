package storage_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/storage"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/loaders"
)

var backends = map[string]func(testing.TB) storage.Config{
	"s3": st.S3, "file": st.Folder, "memory": st.Memory,
	"passphrase": func(t testing.TB) storage.Config {
		c := st.Memory(t)
		c.Passphrase, c.WorkFactor = "open sesame", 1
		return c
	},
	"x25519": func(t testing.TB) storage.Config {
		c := st.Memory(t)
		c.Identity = st.Key(t).String()
		return c
	},
}

func forEachBackend(t *testing.T, test func(*testing.T, storage.Storage)) {
	t.Parallel()
	for name, config := range backends {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, st.Open(t, config(t)))
		})
	}
}

func TestFilesComeBackAsWritten(t *testing.T) {
	forEachBackend(t, func(t *testing.T, files storage.Storage) {
		for _, content := range [][]byte{{}, {0, 0xff, '<'}, bytes.Repeat([]byte("long"), 300_000)} {
			st.Write(t, files, "a/b", content)
			require.Equal(t, content, st.Read(t, files, "a/b"))
		}
	})
}

func TestPutGetAndListAgreeOnAVersionThatFollowsTheContent(t *testing.T) {
	forEachBackend(t, func(t *testing.T, files storage.Storage) {
		first := st.Write(t, files, "a/b", []byte("one"))
		second := st.Write(t, files, "a/b", []byte("another"))
		require.NotEqual(t, first.Version, second.Version)
		r, got, err := files.Get(t.Context(), "a/b")
		require.NoError(t, err)
		require.NoError(t, r.Close())
		require.Equal(t, second, got)
		var listed []storage.File
		for file, err := range files.List(t.Context(), "a") {
			require.NoError(t, err)
			listed = append(listed, file)
		}
		require.Equal(t, []storage.File{second}, listed)
	})
}

func TestWhatIsMissingIsNotFoundOrEmpty(t *testing.T) {
	forEachBackend(t, func(t *testing.T, files storage.Storage) {
		_, _, err := files.Get(t.Context(), "a/b")
		require.ErrorIs(t, err, fs.ErrNotExist)
		require.Empty(t, st.Paths(t, files, "a"))
	})
}

func TestListingHoldsAllOfOverAThousandFilesAndNoOthers(t *testing.T) {
	forEachBackend(t, func(t *testing.T, files storage.Storage) {
		var want []string
		var writes errgroup.Group
		writes.SetLimit(8)
		for i := range 1010 {
			path := fmt.Sprintf("a/%04d", i)
			want = append(want, path)
			writes.Go(func() error {
				_, err := files.Put(t.Context(), path, func(io.Writer) error { return nil })
				return err
			})
		}
		require.NoError(t, writes.Wait())
		st.Write(t, files, "a/deeper/x", nil)
		st.Write(t, files, "ab/x", nil)
		require.Equal(t, want, st.Paths(t, files, "a"))
	})
}

func TestAnUnfinishedWriteIsNeverSeen(t *testing.T) {
	forEachBackend(t, func(t *testing.T, files storage.Storage) {
		st.Write(t, files, "a/b", []byte("old"))
		broken := errors.New("broken")
		for _, path := range []string{"a/b", "a/new"} {
			_, err := files.Put(t.Context(), path, func(w io.Writer) error {
				_, err := w.Write(make([]byte, 200_000))
				require.NoError(t, err)
				require.Equal(t, "old", string(st.Read(t, files, "a/b")))
				require.Equal(t, []string{"a/b"}, st.Paths(t, files, "a"))
				return broken
			})
			require.ErrorIs(t, err, broken)
		}
		require.Equal(t, "old", string(st.Read(t, files, "a/b")))
		require.Equal(t, []string{"a/b"}, st.Paths(t, files, "a"))
	})
}

func TestPathsCannotLeaveTheStorage(t *testing.T) {
	forEachBackend(t, func(t *testing.T, files storage.Storage) {
		for _, path := range []string{"a/../b", "a//b", `a\b`} {
			_, err := files.Put(t.Context(), path, func(io.Writer) error { return nil })
			require.ErrorContains(t, err, "not a path")
			_, _, err = files.Get(t.Context(), path)
			require.ErrorContains(t, err, "not a path")
		}
	})
}

func TestAMissingBucketIsNotAMissingFile(t *testing.T) {
	t.Parallel()
	c := st.S3(t)
	c.URL = strings.Replace(c.URL, "/bucket/", "/other/", 1)
	_, _, err := st.Open(t, c).Get(t.Context(), "a/b")
	require.ErrorContains(t, err, `"other" does not exist`)
	require.NotErrorIs(t, err, fs.ErrNotExist)
}

func TestACancelledListingIsNotAnEmptyOne(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var last error
	for _, last = range st.Open(t, st.S3(t)).List(ctx, "a") { //nolint:revive // only the last value matters
	}
	require.ErrorIs(t, last, context.Canceled)
}

func TestOnlyTheRightKeyOpensAFile(t *testing.T) {
	t.Parallel()
	url := st.Memory(t).URL
	keys := map[string]storage.Config{
		"none":             {URL: url},
		"passphrase":       {URL: url, Passphrase: "one", WorkFactor: 1},
		"other passphrase": {URL: url, Passphrase: "two", WorkFactor: 1},
		"key":              {URL: url, Identity: st.Key(t).String()},
		"other key":        {URL: url, Identity: st.Key(t).String()},
	}
	for writer, c := range keys {
		st.Write(t, st.Open(t, c), "a/b", []byte("secret"))
		for reader, c := range keys {
			_, _, err := st.Open(t, c).Get(t.Context(), "a/b")
			if reader == writer {
				require.NoError(t, err)
			} else {
				require.ErrorIs(t, err, storage.ErrKey, "%s reads %s", reader, writer)
			}
		}
	}
}

func TestTheAgeProgramOpensAFileWithARecipientsKey(t *testing.T) {
	t.Parallel()
	dir, other := t.TempDir(), st.Key(t)
	files := st.Open(t, storage.Config{
		URL:        "file://" + dir,
		Identity:   "# a comment from age-keygen\n" + st.Key(t).String() + "\n",
		Recipients: []string{other.Recipient().String()},
	})
	st.Write(t, files, "a/b", []byte("secret"))
	keyFile := filepath.Join(dir, "key")
	require.NoError(t, os.WriteFile(keyFile, []byte(other.String()), 0o600))
	plain, err := exec.CommandContext(t.Context(), "age", "-d", "-i", keyFile, filepath.Join(dir, "a/b")).CombinedOutput()
	require.NoError(t, err, "the age program is needed: %s", plain)
	require.Equal(t, "secret", string(plain))
}

func TestMistakesNameTheirKeyAndQuoteNoSecret(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		key string
		storage.Config
	}{
		{"url", storage.Config{URL: "ftp://SECRET"}},
		{"url", storage.Config{URL: "file://"}},
		{"url", storage.Config{URL: "s3://localhost"}},
		{"url", storage.Config{URL: "s3://id:SECRET@localhost/bucket"}},
		{"access_key_id", storage.Config{URL: "s3://localhost/bucket", SecretAccessKey: "SECRET"}},
		{"identity", storage.Config{URL: "memory://a", Identity: "SECRET"}},
		{"passphrase", storage.Config{URL: "memory://a", Passphrase: "SECRET", Identity: "SECRET"}},
		{"recipients", storage.Config{URL: "memory://a", Recipients: []string{"SECRET"}}},
		{"recipients", storage.Config{URL: "memory://a", Identity: st.Key(t).String(), Recipients: []string{"SECRET"}}},
	} {
		_, err := storage.Open(c.Config)
		var mistake *loaders.DefinitionError
		require.ErrorAs(t, err, &mistake)
		require.Equal(t, []string{c.key}, mistake.Path)
		require.NotContains(t, strings.ReplaceAll(err.Error(), "AGE-SECRET", ""), "SECRET")
	}
}
