// Package layout arranges a change log as files in storage.
package layout

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/storage"
)

// Log is one end of an exchange: the database, or storage in one of its
// layouts. An exchange is each end's Deliver into the other's Append.
type Log interface {
	// Append adds changes. They are durable once it returns nil. If the stream
	// ends in an error, Append returns it, and may have added only some changes.
	// Adding a change twice is harmless.
	Append(ctx context.Context, changes record.Changes) error
	// Deliver passes the changes that reached this end other than by Append to
	// accept, in groups and in no particular order. A group that was accepted is
	// not delivered again, except after a crash; any other is. Files that cannot
	// be read are returned as FileErrors, after the rest has been delivered.
	Deliver(ctx context.Context, accept func(context.Context, record.Changes) error) error
}

// Marks is a site's durable memory of what it has read and written.
type Marks interface {
	// Get returns the values of the keys that have one.
	Get(ctx context.Context, keys ...string) (map[string]string, error)
	// Set stores values atomically.
	Set(ctx context.Context, values map[string]string) error
}

// Site is one database's view of the storage.
type Site struct {
	Files  storage.Storage
	Marks  Marks
	Author string
	// Shared is called when Deliver finds that another database has published
	// as Author, and Lost when the storage lacks something this site published.
	// Unless they return nil, the next Deliver calls them again.
	Shared, Lost func(context.Context) error
}

// The folders of the storage. Schemas is Freshet's own: dimple_db never lists it.
const (
	Changes   = "changes"
	Batches   = "batches"
	Manifests = "manifests"
	Schemas   = "schemas"
)

// Limits on the size of a stored file.
const (
	// MaxBatch leaves room for a writer that splits at 100 MiB and then encrypts.
	MaxBatch    = 128 << 20
	MaxManifest = 4 << 30
)

const (
	suffix = ".msgpack"
	// lookups is how many marks are asked for at once.
	lookups = 1000
	// mostErrors is how many unreadable files are named in one error.
	mostErrors = 20
	seen       = "seen"
)

// Path returns the path of the file with this name.
func Path(folder, name string) string { return folder + "/" + name + suffix }

var plainName = regexp.MustCompile(`^[0-9A-Za-z_-]{1,128}$`)

// Name is the reverse of Path. It reports false for a file that is no part of
// the log, such as one that a file synchroniser has left.
func Name(file string) (string, bool) {
	name, ok := strings.CutSuffix(path.Base(file), suffix)
	return name, ok && plainName.MatchString(name)
}

// FileError is a failure to read or write one file.
type FileError struct {
	Path string
	Err  error
}

func (e *FileError) Error() string {
	// The cause may quote the file, whose bytes must not steer a terminal.
	quoted := strconv.QuoteToGraphic(e.Err.Error())
	return e.Path + ": " + strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

func (e *FileError) Unwrap() error { return e.Err }

// FileErrors are the unreadable files that a Deliver passed over.
type FileErrors struct {
	First []*FileError
	Count int
}

func (e *FileErrors) Error() string {
	lines := make([]string, len(e.First))
	for i, err := range e.First {
		lines[i] = err.Error()
	}
	if more := e.Count - len(e.First); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more files", more))
	}
	return strings.Join(lines, "\n")
}

// Is reports whether one of the named files has the error target.
func (e *FileErrors) Is(target error) bool {
	return slices.ContainsFunc(e.First, func(err *FileError) bool { return errors.Is(err, target) })
}

// Note adds err if it is about one file, and otherwise returns it.
func (e *FileErrors) Note(err error) error {
	fileErr, ok := errors.AsType[*FileError](err)
	if !ok || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	if e.Count++; e.Count <= mostErrors {
		e.First = append(e.First, fileErr)
	}
	return nil
}

// Err returns e, or nil if nothing was noted.
func (e *FileErrors) Err() error {
	if e.Count == 0 {
		return nil
	}
	return e
}

// Open opens a file of at most limit bytes. Its error is a *FileError.
func Open(ctx context.Context, files storage.Storage, path string, limit int64) (io.ReadCloser, storage.File, error) {
	content, file, err := files.Get(ctx, path)
	if err != nil {
		return nil, file, &FileError{path, err}
	}
	if file.Size > limit {
		_ = content.Close()
		return nil, file, &FileError{path, fmt.Errorf("the file is too large: it has %d bytes, and the limit is %d", file.Size, limit)}
	}
	return struct {
		io.Reader
		io.Closer
	}{io.LimitReader(content, limit), content}, file, nil
}

// Put writes a file. Its error is a *FileError.
func Put(ctx context.Context, files storage.Storage, path string, write func(io.Writer) error) (storage.File, error) {
	file, err := files.Put(ctx, path, write)
	if err != nil {
		return file, &FileError{path, fmt.Errorf("cannot write the file: %w", err)}
	}
	return file, nil
}

// List calls visit with the log's files in a folder and their marks, a few at a time.
func (s Site) List(ctx context.Context, folder string, visit func(files []storage.File, marks map[string]string) error) error {
	var files []storage.File
	var paths []string
	flush := func() error {
		if len(files) == 0 {
			return nil
		}
		marks, err := s.Marks.Get(ctx, paths...)
		if err == nil {
			err = visit(files, marks)
		}
		files, paths = nil, nil
		return err
	}
	for file, err := range s.Files.List(ctx, folder) {
		if err != nil {
			return fmt.Errorf("list %s/: %w", folder, err)
		}
		if name, ok := Name(file.Path); !ok || file.Path != Path(folder, name) {
			continue
		}
		files, paths = append(files, file), append(paths, file.Path)
		if len(files) == lookups {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

func (s Site) mark(ctx context.Context, key string) (string, error) {
	marks, err := s.Marks.Get(ctx, key)
	return marks[key], err
}

// reportLoss calls Lost and then forgets the marks that showed the loss.
func (s Site) reportLoss(ctx context.Context, keys ...string) error {
	if err := s.Lost(ctx); err != nil {
		return err
	}
	cleared := map[string]string{}
	for _, key := range keys {
		cleared[key] = ""
	}
	return s.Marks.Set(ctx, cleared)
}
