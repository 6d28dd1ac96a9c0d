package db

import (
	"encoding/binary"

	"github.com/jackc/pgx/v5/pgtype"
)

// registerArrays speeds up the two kinds of array that carry a whole batch: its
// ids and its hashes. pgx would allocate for each of their elements.
func registerArrays(m *pgtype.Map) {
	registerArray(m, pgtype.TextArrayOID, func(dst []byte, s string) []byte {
		return append(appendInt32(dst, len(s)), s...)
	})
	registerArray(m, pgtype.Int8ArrayOID, func(dst []byte, n pgtype.Int8) []byte {
		if !n.Valid {
			return appendInt32(dst, -1)
		}
		return binary.BigEndian.AppendUint64(appendInt32(dst, 8), uint64(n.Int64)) //nolint:gosec // two's complement
	})
}

func registerArray[T any](m *pgtype.Map, oid uint32, appendElement func([]byte, T) []byte) {
	t, _ := m.TypeForOID(oid)
	if codec, ok := t.Codec.(*pgtype.ArrayCodec); ok {
		m.RegisterType(&pgtype.Type{Name: t.Name, OID: oid, Codec: arrayCodec[T]{codec, appendElement}})
	}
}

// arrayCodec encodes a []T in the binary format, and leaves all else to pgx.
type arrayCodec[T any] struct {
	*pgtype.ArrayCodec
	appendElement func([]byte, T) []byte
}

func (c arrayCodec[T]) PlanEncode(m *pgtype.Map, oid uint32, format int16, value any) pgtype.EncodePlan {
	if _, ok := value.([]T); ok && format == pgtype.BinaryFormatCode {
		return c
	}
	return c.ArrayCodec.PlanEncode(m, oid, format, value)
}

func (c arrayCodec[T]) Encode(value any, dst []byte) ([]byte, error) {
	elements, _ := value.([]T)
	if elements == nil {
		return nil, nil
	}
	const dimensions, flags, lowerBound = 1, 0, 1 // the server finds nulls without the flag for them
	for _, n := range []int{dimensions, flags, int(c.ElementType.OID), len(elements), lowerBound} {
		dst = appendInt32(dst, n)
	}
	for _, element := range elements {
		dst = c.appendElement(dst, element)
	}
	return dst, nil
}

func appendInt32(dst []byte, n int) []byte {
	return binary.BigEndian.AppendUint32(dst, uint32(n)) //nolint:gosec // a message is smaller than 2 GiB
}
