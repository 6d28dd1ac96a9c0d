// Package spool holds bytes whose length has to be known before they are sent.
package spool

import (
	"io"
	"os"
)

const inMemory = 1 << 20

// Spool keeps its last megabyte in memory and the rest in a temporary file.
// Where there is no room for that file, memory takes the rest too. The zero
// value is empty. It must be closed.
type Spool struct {
	file   *os.File
	inFile int64  // the first bytes
	memory []byte // those after them
	noRoom bool
}

// Write appends p. It never fails.
func (s *Spool) Write(p []byte) (int, error) {
	s.memory = append(s.memory, p...)
	if len(s.memory) > inMemory && !s.noRoom {
		s.noRoom = s.spill() != nil
	}
	return len(p), nil
}

func (s *Spool) spill() error {
	if s.file == nil {
		file, err := os.CreateTemp("", "freshet-spool-")
		if err != nil {
			return err
		}
		// Without a name, the file leaves no plain text behind after a crash.
		// Where an open file cannot be removed, Close does it.
		_ = os.Remove(file.Name())
		s.file = file
	}
	if _, err := s.file.Write(s.memory); err != nil {
		return err
	}
	s.inFile, s.memory = s.Size(), s.memory[:0]
	return nil
}

// Size returns the number of bytes written.
func (s *Spool) Size() int64 { return s.inFile + int64(len(s.memory)) }

// Reader returns a reader of everything written, which lasts until the next Write.
func (s *Spool) Reader() io.ReadSeeker { return io.NewSectionReader(s, 0, s.Size()) }

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < s.inFile {
		if n, err = s.file.ReadAt(p[:min(int64(len(p)), s.inFile-offset)], offset); err != nil {
			return n, err
		}
	}
	n += copy(p[n:], s.memory[min(max(offset-s.inFile, 0), int64(len(s.memory))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// WriteTo copies everything written so far to w.
func (s *Spool) WriteTo(w io.Writer) (int64, error) { return io.Copy(w, s.Reader()) }

// Close discards the content and leaves s empty and usable.
func (s *Spool) Close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
	*s = Spool{}
}
