// Package storagetest gives tests storage that they can watch and break.
package storagetest

import (
	"context"
	"crypto/rand"
	"io"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"filippo.io/age"
	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/storage"
)

// S3 starts an S3 server on loopback with one empty bucket.
func S3(t testing.TB) storage.Config {
	t.Helper()
	backend := s3mem.New()
	require.NoError(t, backend.CreateBucket("bucket"))
	server := httptest.NewServer(gofakes3.New(backend).Server())
	t.Cleanup(server.Close)
	return storage.Config{
		URL:    "s3://" + server.Listener.Addr().String() + "/bucket/some/base/",
		Region: "us-east-1", AccessKeyID: "test", SecretAccessKey: "test",
	}
}

// Folder returns an empty folder.
func Folder(t testing.TB) storage.Config { return storage.Config{URL: "file://" + t.TempDir()} }

// Memory returns empty storage in memory.
func Memory(testing.TB) storage.Config { return storage.Config{URL: "memory://" + rand.Text()} }

// Key returns a new X25519 identity.
func Key(t testing.TB) *age.X25519Identity {
	t.Helper()
	identity, err := age.GenerateX25519Identity()
	require.NoError(t, err)
	return identity
}

// Open opens storage that is correctly configured.
func Open(t testing.TB, c storage.Config) storage.Storage {
	t.Helper()
	files, err := storage.Open(c)
	require.NoError(t, err)
	return files
}

// Write stores a file.
func Write(t testing.TB, files storage.Storage, path string, content []byte) storage.File {
	t.Helper()
	file, err := files.Put(t.Context(), path, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
	require.NoError(t, err)
	return file
}

// Read returns a file's content.
func Read(t testing.TB, files storage.Storage, path string) []byte {
	t.Helper()
	r, _, err := files.Get(t.Context(), path)
	require.NoError(t, err)
	defer r.Close()
	content, err := io.ReadAll(r)
	require.NoError(t, err)
	return content
}

// Paths lists a folder in order.
func Paths(t testing.TB, files storage.Storage, folder string) []string {
	t.Helper()
	var paths []string
	for file, err := range files.List(t.Context(), folder) {
		require.NoError(t, err)
		paths = append(paths, file.Path)
	}
	slices.Sort(paths)
	return paths
}

// Watched records the files that are read and written, and can make that fail.
type Watched struct {
	storage.Storage
	// Fault, if set, is asked before each "get" and "put" and after each write,
	// as "stored". Its error is the call's.
	Fault func(step, path string) error

	mu    sync.Mutex
	calls []string
}

// Calls returns "get PATH" and "put PATH" for the calls since the last time.
func (w *Watched) Calls() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	calls := w.calls
	w.calls = nil
	return calls
}

func (w *Watched) step(step, path string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if step != "stored" {
		w.calls = append(w.calls, step+" "+path)
	}
	if w.Fault == nil {
		return nil
	}
	return w.Fault(step, path)
}

// Get implements storage.Storage.
func (w *Watched) Get(ctx context.Context, path string) (io.ReadCloser, storage.File, error) {
	if err := w.step("get", path); err != nil {
		return nil, storage.File{}, err
	}
	return w.Storage.Get(ctx, path)
}

// Put implements storage.Storage.
func (w *Watched) Put(ctx context.Context, path string, write func(io.Writer) error) (storage.File, error) {
	if err := w.step("put", path); err != nil {
		return storage.File{}, err
	}
	file, err := w.Storage.Put(ctx, path, write)
	if err != nil {
		return file, err
	}
	return file, w.step("stored", path)
}
