// Package spool holds bytes whose length has to be known before they are sent.
package spool

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
)

const inMemory = 1 << 20

// Spool keeps its first megabyte in memory and anything longer in a temporary
// file. The zero value is empty. It must be closed.
type Spool struct {
	memory []byte
	file   *os.File
	writer *bufio.Writer
	size   int64
}

// Write appends p.
func (s *Spool) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	if s.file == nil {
		if s.size <= inMemory {
			s.memory = append(s.memory, p...)
			return len(p), nil
		}
		if err := s.spill(); err != nil {
			return 0, err
		}
	}
	return s.writer.Write(p)
}

func (s *Spool) spill() error {
	file, err := os.CreateTemp("", "freshet-spool-")
	if err != nil {
		return fmt.Errorf("create a temporary file (set TMPDIR to a writable folder): %w", err)
	}
	// Without a name, the file leaves no plain text behind after a crash.
	// Where an open file cannot be removed, Close does it.
	_ = os.Remove(file.Name())
	s.file, s.writer = file, bufio.NewWriterSize(file, 64<<10)
	_, err = s.writer.Write(s.memory)
	s.memory = nil
	return err
}

// Size returns the number of bytes written.
func (s *Spool) Size() int64 { return s.size }

// Reader returns a reader of everything written so far.
func (s *Spool) Reader() (io.ReadSeeker, error) {
	if s.file == nil {
		return bytes.NewReader(s.memory), nil
	}
	return io.NewSectionReader(s.file, 0, s.size), s.writer.Flush()
}

// WriteTo copies everything written so far to w.
func (s *Spool) WriteTo(w io.Writer) (int64, error) {
	r, err := s.Reader()
	if err != nil {
		return 0, err
	}
	return io.Copy(w, r)
}

// Close discards the content and leaves s empty and usable.
func (s *Spool) Close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
	*s = Spool{}
}
