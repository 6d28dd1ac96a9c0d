package spool

import (
	"bytes"
	"crypto/rand"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func TestContentComesBackWhereverThereWasRoomForIt(t *testing.T) {
	content := make([]byte, 3*inMemory+17)
	_, _ = rand.Read(content)
	for name, c := range map[string]struct {
		folder string
		inFile bool
	}{
		"a usable folder": {t.TempDir(), true},
		"no folder":       {filepath.Join(t.TempDir(), "missing"), false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("TMPDIR", c.folder)
			var s Spool
			defer s.Close()
			for part := range slices.Chunk(content, 100_000) {
				_, err := s.Write(part)
				require.NoError(t, err)
			}
			require.Equal(t, c.inFile, len(s.memory) <= inMemory)
			var read bytes.Buffer
			_, err := s.WriteTo(&read)
			require.NoError(t, err)
			require.True(t, bytes.Equal(content, read.Bytes()))
		})
	}
}

func TestAFileThatTakesNoMoreKeepsWhatItHas(t *testing.T) {
	const start = "in the file, "
	path := filepath.Join(t.TempDir(), "full")
	require.NoError(t, os.WriteFile(path, []byte(start+"and half a write"), 0o600))
	readOnly, err := os.Open(path)
	require.NoError(t, err)
	s := Spool{file: readOnly, inFile: int64(len(start))}
	defer s.Close()
	rest := bytes.Repeat([]byte("x"), inMemory+1)
	_, err = s.Write(rest)
	require.NoError(t, err)
	require.NoError(t, iotest.TestReader(s.Reader(), append([]byte(start), rest...)))
}
