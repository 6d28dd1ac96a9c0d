package record_test

import (
	"bytes"
	"math"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tinylib/msgp/msgp"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
)

var sample = record.Change{ID: "i", Author: "a", Entity: "E", RecordID: "7", Fields: []record.Field{
	{"n", nil}, {"i", int64(-2)}, {"f", 1.5}, {"s", "é"}, {"b", []byte{9}},
}}

// positional is sample, byte by byte from the MessagePack specification.
const positional = "\x92\x95\xa1i\xa1a\xa1E\xa17\xc2\x95" +
	"\x92\xa1n\xc0" + "\x92\xa1i\xfe" + "\x92\xa1f\xcb\x3f\xf8\x00\x00\x00\x00\x00\x00" + "\x92\xa1s\xa2é" + "\x92\xa1b\xc4\x01\x09"

func encode(t testing.TB, value any) []byte {
	encoded, err := msgp.AppendIntf(nil, value)
	require.NoError(t, err)
	return encoded
}

func asMaps(t testing.TB) []byte {
	var fields []any
	for _, f := range sample.Fields {
		fields = append(fields, map[string]any{"field_name": f.Name, "field_value": f.Value})
	}
	return encode(t, map[string]any{
		"fields": fields, "later": []any{1, 2},
		"change": map[string]any{"id": "i", "author_id": "a", "entity_type": "E", "entity_id": "7", "merged": true},
	})
}

func withValue(value string) []byte {
	return []byte("\x92\x95\xa1i\xa1a\xa1E\xa17\xc3\x91\x92\xa1v" + value)
}

func TestChangesAreWrittenPositionally(t *testing.T) {
	require.Equal(t, positional, string(record.Append(nil, sample)))
}

func TestBothEncodingsAreReadAloneAndInOneBatch(t *testing.T) {
	batch := record.AppendBatchHeader(nil, 2)
	for _, encoded := range [][]byte{[]byte(positional), asMaps(t)} {
		c, err := record.Read(bytes.NewReader(encoded))
		require.NoError(t, err)
		require.Equal(t, sample, c)
		batch = append(batch, encoded...)
	}
	var read []record.Change
	for c, err := range record.ReadBatch(bytes.NewReader(batch)) {
		require.NoError(t, err)
		read = append(read, c)
	}
	require.Equal(t, []record.Change{sample, sample}, read)
}

func TestOtherKindsOfValueAreReadAsDimpleReadsThem(t *testing.T) {
	for encoded, want := range map[string]any{
		"\xc3": int64(1), "\xc2": int64(0), "\xcc\xff": int64(255), "\xca\x3f\xc0\x00\x00": 1.5,
		"\x92\x01\x02": nil, "\x81\xa1k\x01": nil, "\xd4\x09\x00": nil, "\xd6\xff\x00\x00\x00\x01": nil,
		string(msgp.AppendUint64(nil, math.MaxUint64)): "18446744073709551615",
	} {
		c, err := record.Read(bytes.NewReader(withValue(encoded)))
		require.NoError(t, err, "%x", encoded)
		require.Equal(t, want, c.Fields[0].Value, "%x", encoded)
	}
}

func TestEveryTruncationIsNoticed(t *testing.T) {
	for _, whole := range [][]byte{[]byte(positional), asMaps(t), withValue("\x91\xa5hello")} {
		for n := range whole {
			_, err := record.Read(bytes.NewReader(whole[:n]))
			require.ErrorContains(t, err, "truncated", "%x", whole[:n])
		}
	}
	manifest := record.AppendEntry(record.AppendManifestHeader(nil, 1), []byte("change"), []byte("batch"))
	for n := range manifest {
		err := record.ReadManifest(bytes.NewReader(manifest[:n]), func(_, _ []byte) error { return nil })
		require.ErrorContains(t, err, "truncated")
	}
}

func TestDamageIsRefusedWithoutAllocatingWhatItClaims(t *testing.T) {
	for name, c := range map[string]struct {
		encoded []byte
		want    string
	}{
		"extra element":   {[]byte("\x93" + positional[1:] + "\x01"), "3 elements"},
		"bytes after":     {[]byte(positional + "\x01"), "after its end"},
		"missing member":  {encode(t, map[string]any{"fields": []any{}}), "no change"},
		"not MessagePack": {[]byte("<html>"), "another format"},
		"huge string":     {withValue("\xdb\xff\xff\xff\xff"), "limit"},
		"claimed binary":  {withValue("\xc6\x05\x00\x00\x00"), "truncated"},
		"many fields":     {[]byte("\x92\x95\xa1i\xa1a\xa1E\xa17\xc3\xdd\xff\xff\xff\xff"), "limit"},
		"deep nesting":    {withValue(string(bytes.Repeat([]byte{0x91}, 100_000))), "damaged"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := record.Read(bytes.NewReader(c.encoded))
		runtime.ReadMemStats(&after)
		require.ErrorContains(t, err, c.want, name)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20), name)
	}
}

// FuzzRead checks that the readers survive any input, and that whatever they
// accept is written and read back the same.
func FuzzRead(f *testing.F) {
	f.Add([]byte(positional))
	f.Add(asMaps(f))
	f.Add(withValue("\x81\xa1k\xd4\x09\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = record.ReadManifest(bytes.NewReader(data), func(_, _ []byte) error { return nil })
		for c, err := range record.ReadBatch(bytes.NewReader(slices.Concat([]byte{0x91}, data))) {
			if err != nil {
				return
			}
			written := record.Append(nil, c)
			again, err := record.Read(bytes.NewReader(written))
			require.NoError(t, err)
			require.Equal(t, written, record.Append(nil, again))
		}
	})
}
