package changelog

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
)

var (
	// ErrBadCursor says that a text is not a cursor.
	ErrBadCursor = errors.New("not a cursor of the change log")
	// ErrExpired says that changes after a cursor were pruned, or that the
	// cursor is of another source or database.
	ErrExpired = errors.New("the cursor has expired")
)

// snapshot is a set of finished transactions: those before next that are not open.
type snapshot struct {
	next int64
	open []int64 // ascending
}

// oldest returns the first transaction that is not in the set.
func (s snapshot) oldest() int64 {
	if len(s.open) > 0 {
		return s.open[0]
	}
	return s.next
}

// Cursor is a place in one source's log. The zero Cursor is before the oldest
// change that is still kept.
//
// It names the transactions that were read, not a position. So a change that
// commits late is not skipped, and an open transaction delays no other.
type Cursor struct {
	scope int64 // stands for the epoch and the source
	read  snapshot
	// The transactions that finished between read and window are being read in
	// the order of their ticks. window.next is zero if none are.
	window   snapshot
	tick     int64 // of the next entry
	ordinal  int64 // of the next change in that entry
	lastTick int64
}

// String returns the cursor as text that is safe in a URL.
func (c Cursor) String() string {
	numbers := c.read.append([]int64{c.scope})
	if c.window.next != 0 {
		numbers = append(c.window.append(numbers), c.tick, c.ordinal, c.lastTick-c.tick)
	}
	var b []byte
	for _, n := range numbers {
		b = binary.AppendVarint(b, n)
	}
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)))
}

func (s snapshot) append(numbers []int64) []int64 {
	numbers = append(numbers, s.next, int64(len(s.open)))
	for _, xid := range s.open {
		numbers = append(numbers, s.next-xid)
	}
	return numbers
}

// ParseCursor reads what [Cursor.String] wrote, or returns ErrBadCursor.
func ParseCursor(text string) (Cursor, error) {
	b, err := base64.RawURLEncoding.DecodeString(text)
	end := len(b) - crc32.Size
	if err != nil || end <= 0 || binary.BigEndian.Uint32(b[end:]) != crc32.ChecksumIEEE(b[:end]) {
		return Cursor{}, ErrBadCursor
	}
	p := parser{rest: b[:end]}
	c := Cursor{scope: p.number(), read: p.snapshot()}
	if len(p.rest) > 0 {
		c.window, c.tick, c.ordinal = p.snapshot(), p.number(), p.number()
		c.lastTick = c.tick + p.number()
	}
	if p.failed || len(p.rest) > 0 || c.ordinal < 0 || c.ordinal > entryChanges {
		return Cursor{}, ErrBadCursor
	}
	return c, nil
}

type parser struct {
	rest   []byte
	failed bool
}

func (p *parser) number() int64 {
	n, size := binary.Varint(p.rest)
	if size <= 0 {
		p.failed = true
		return 0
	}
	p.rest = p.rest[size:]
	return n
}

func (p *parser) snapshot() snapshot {
	s := snapshot{next: p.number()}
	for n := p.number(); n > 0 && !p.failed; n-- {
		s.open = append(s.open, s.next-p.number())
	}
	p.failed = p.failed || !slices.IsSorted(s.open)
	return s
}
