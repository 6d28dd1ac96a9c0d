package storage

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"iter"
	"path"
	"sync"
)

// memories holds the storage of each memory:// URL for the life of the process.
var memories sync.Map

type memory struct {
	files sync.Map // path to memoryFile
}

type memoryFile struct {
	File
	content []byte
}

func openMemory(name string) Storage {
	m, _ := memories.LoadOrStore(name, &memory{})
	return m.(*memory)
}

func (m *memory) List(_ context.Context, folder string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		for _, value := range m.files.Range {
			if file := value.(memoryFile); path.Dir(file.Path) == folder && !yield(file.File, nil) {
				return
			}
		}
	}
}

func (m *memory) Get(ctx context.Context, path string) (io.ReadCloser, File, error) {
	if err := errors.Join(ctx.Err(), checkPath(path)); err != nil {
		return nil, File{}, err
	}
	value, ok := m.files.Load(path)
	if !ok {
		return nil, File{}, fs.ErrNotExist
	}
	file := value.(memoryFile)
	return io.NopCloser(bytes.NewReader(file.content)), file.File, nil
}

func (m *memory) Put(ctx context.Context, path string, write func(io.Writer) error) (File, error) {
	var content bytes.Buffer
	if err := errors.Join(checkPath(path), write(&content), ctx.Err()); err != nil {
		return File{}, err
	}
	file := File{Path: path, Size: int64(content.Len()), Version: rand.Text()}
	m.files.Store(path, memoryFile{file, content.Bytes()})
	return file, nil
}
