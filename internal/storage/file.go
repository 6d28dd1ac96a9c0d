package storage

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"time"
)

// folder is storage in a local or mounted folder.
type folder string

const (
	// unfinished holds files while they are written, out of every listing.
	unfinished = ".tmp"
	// abandonedAfter is the age at which such a file is taken to be from a crash.
	abandonedAfter = 24 * time.Hour
)

func (f folder) local(path string) string { return filepath.Join(string(f), filepath.FromSlash(path)) }

func describe(path string, info fs.FileInfo) File {
	return File{Path: path, Size: info.Size(), Version: fmt.Sprintf("%d-%d", info.Size(), info.ModTime().UnixNano())}
}

func (f folder) List(ctx context.Context, name string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		if err := f.list(ctx, name, yield); err != nil {
			yield(File{}, err)
		}
	}
}

func (f folder) list(ctx context.Context, name string, yield func(File, error) bool) error {
	dir, err := os.Open(f.local(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer dir.Close()
	for ctx.Err() == nil {
		entries, err := dir.ReadDir(1000)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for _, entry := range entries {
			info, err := entry.Info()
			if errors.Is(err, fs.ErrNotExist) {
				continue
			} else if err != nil {
				return err
			}
			if info.Mode().IsRegular() && !yield(describe(name+"/"+entry.Name(), info), nil) {
				return nil
			}
		}
	}
	return ctx.Err()
}

func (f folder) Get(ctx context.Context, path string) (io.ReadCloser, File, error) {
	if err := errors.Join(ctx.Err(), checkPath(path)); err != nil {
		return nil, File{}, err
	}
	// A link could lead out of the folder, and opening a pipe would block.
	if info, err := os.Lstat(f.local(path)); err == nil && !info.Mode().IsRegular() {
		return nil, File{}, errors.New("not a regular file")
	}
	file, err := os.Open(f.local(path))
	if err != nil {
		return nil, File{}, errors.Unwrap(err)
	}
	info, err := file.Stat()
	if err != nil {
		_ = file.Close()
		return nil, File{}, err
	}
	return file, describe(path, info), nil
}

func (f folder) Put(ctx context.Context, path string, write func(io.Writer) error) (File, error) {
	if err := checkPath(path); err != nil {
		return File{}, err
	}
	target := f.local(path)
	for _, dir := range []string{filepath.Dir(target), f.local(unfinished)} {
		if err := os.MkdirAll(dir, 0o777); err != nil { //nolint:gosec // the umask decides: other sites may be other users
			return File{}, err
		}
	}
	f.sweep(ctx)
	temporary := f.local(unfinished + "/" + rand.Text())
	defer os.Remove(temporary)
	if err := writeDurably(temporary, write); err != nil {
		return File{}, err
	}
	info, err := os.Stat(temporary)
	if err = errors.Join(err, ctx.Err()); err != nil {
		return File{}, err
	}
	if err := os.Rename(temporary, target); err != nil {
		return File{}, err
	}
	if dir, err := os.Open(filepath.Dir(target)); err == nil {
		_ = dir.Sync() // not every file system can
		_ = dir.Close()
	}
	return describe(path, info), nil
}

func writeDurably(name string, write func(io.Writer) error) error {
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(file, 64<<10)
	if err = write(buffered); err == nil {
		err = errors.Join(buffered.Flush(), file.Sync())
	}
	return errors.Join(err, file.Close())
}

func (f folder) sweep(ctx context.Context) {
	for file, err := range f.List(ctx, unfinished) {
		if err != nil {
			return
		}
		if info, err := os.Stat(f.local(file.Path)); err == nil && time.Since(info.ModTime()) > abandonedAfter {
			_ = os.Remove(f.local(file.Path))
		}
	}
}
