package record

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"sync"

	"github.com/tinylib/msgp/msgp"
)

// Read reads a file that holds one change, in either encoding.
func Read(r io.Reader) (Change, error) {
	d := newDecoder(r)
	defer d.release()
	c, err := d.change()
	if err == nil {
		err = d.end()
	}
	return c, explain(err)
}

// ReadBatch streams a file that holds an array of changes. Only a stream that
// ends without an error shows that the file is whole.
func ReadBatch(r io.Reader) Changes {
	return func(yield func(Change, error) bool) {
		d := newDecoder(r)
		defer d.release()
		n, err := d.ReadArrayHeader()
		for i := uint32(0); i < n && err == nil; i++ {
			var c Change
			if c, err = d.change(); err != nil {
				err = fmt.Errorf("record %d of %d: %w", i+1, n, err)
			} else if !yield(c, nil) {
				return
			}
		}
		if err == nil {
			err = d.end()
		}
		if err != nil {
			yield(Change{}, explain(err))
		}
	}
}

// ReadManifest calls entry with each change id and its batch id. The slices
// are valid only during the call.
func ReadManifest(r io.Reader, entry func(change, batch []byte) error) error {
	d := newDecoder(r)
	defer d.release()
	n, err := d.ReadMapHeader()
	if err != nil {
		return explain(err)
	}
	var change, batch []byte
	for range n {
		d.left = MaxSize
		if change, err = d.text(change, maxName); err != nil {
			return explain(err)
		}
		if batch, err = d.text(batch, maxName); err != nil {
			return explain(err)
		}
		if err := entry(change, batch); err != nil {
			return err
		}
	}
	return explain(d.end())
}

func explain(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the file is truncated (%w)", err)
	}
	if _, ok := errors.AsType[msgp.Error](err); ok {
		return fmt.Errorf("the file is damaged or in another format (%w)", err)
	}
	return err
}

type decoder struct {
	*msgp.Reader
	left    int // of MaxSize, for the current change
	scratch []byte
}

var readers = sync.Pool{New: func() any { return msgp.NewReaderSize(nil, 32<<10) }}

func newDecoder(r io.Reader) *decoder {
	reader := readers.Get().(*msgp.Reader)
	// Hiding Seek keeps a skipped value from passing the end unnoticed.
	reader.Reset(struct{ io.Reader }{r})
	reader.SetMaxRecursionDepth(maxDepth)
	return &decoder{Reader: reader}
}

func (d *decoder) release() {
	d.Reset(bytes.NewReader(nil))
	readers.Put(d.Reader)
}

func (d *decoder) end() error {
	switch _, err := d.R.Peek(1); {
	case err == nil:
		return errors.New("the file is damaged: it has bytes after its end")
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}

// structure reads an array of exactly these members, or a map that has the
// first few of them, which are required. It calls member with each one's index.
func (d *decoder) structure(names []string, required int, member func(int) error) error {
	kind, err := d.NextType()
	if err != nil {
		return err
	}
	if kind == msgp.MapType {
		return d.namedMembers(names, required, member)
	}
	n, err := d.ReadArrayHeader()
	if err == nil && int(n) != len(names) {
		err = fmt.Errorf("the file is damaged: an array of %d elements stands where %v belongs", n, names)
	}
	for i := 0; i < len(names) && err == nil; i++ {
		err = member(i)
	}
	return err
}

func (d *decoder) namedMembers(names []string, required int, member func(int) error) error {
	n, err := d.ReadMapHeader()
	if err != nil {
		return err
	}
	seen := 0
	for range n {
		key, err := d.name()
		if err != nil {
			return err
		}
		if i := slices.Index(names, key); i < 0 {
			err = d.Skip()
		} else {
			seen |= 1 << i
			err = member(i)
		}
		if err != nil {
			return err
		}
	}
	for i, name := range names[:required] {
		if seen&(1<<i) == 0 {
			return fmt.Errorf("the file is damaged: a record has no %s", name)
		}
	}
	return nil
}

var (
	recordMembers = []string{"change", "fields"}
	changeMembers = []string{"id", "author_id", "entity_type", "entity_id", "merged"}
	fieldMembers  = []string{"field_name", "field_value"}
)

func (d *decoder) change() (c Change, err error) {
	d.left = MaxSize
	header := [...]*string{&c.ID, &c.Author, &c.Entity, &c.RecordID}
	err = d.structure(recordMembers, 2, func(i int) (err error) {
		if i == 1 {
			c.Fields, err = d.fields()
			return err
		}
		return d.structure(changeMembers, len(header), func(i int) (err error) {
			if i == len(header) {
				return d.Skip()
			}
			*header[i], err = d.name()
			return err
		})
	})
	return c, err
}

func (d *decoder) fields() ([]Field, error) {
	n, err := d.ReadArrayHeader()
	if err != nil || n == 0 {
		return nil, err
	}
	if n > MaxFields {
		return nil, fmt.Errorf("a change has %d fields, and the limit is %d", n, MaxFields)
	}
	fields := make([]Field, 0, min(n, 64))
	for range n {
		var f Field
		err := d.structure(fieldMembers, 2, func(i int) (err error) {
			if i == 0 {
				f.Name, err = d.name()
			} else {
				f.Value, err = d.value()
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		fields = append(fields, f)
	}
	return fields, nil
}

func (d *decoder) value() (any, error) {
	kind, err := d.NextType()
	if err != nil {
		return nil, err
	}
	switch kind {
	case msgp.IntType:
		return d.ReadInt64()
	case msgp.UintType:
		n, err := d.ReadUint64()
		if n > math.MaxInt64 {
			return strconv.FormatUint(n, 10), err // as exact decimals travel
		}
		return int64(n), err
	case msgp.BoolType:
		set, err := d.ReadBool()
		if set {
			return int64(1), err
		}
		return int64(0), err
	case msgp.Float32Type, msgp.Float64Type:
		return d.ReadFloat64()
	case msgp.StrType:
		d.scratch, err = d.text(d.scratch, MaxSize)
		return string(d.scratch), err
	case msgp.BinType:
		n, err := d.ReadBytesHeader()
		if err != nil {
			return nil, err
		}
		return d.bytes([]byte{}, n, MaxSize)
	default:
		// dimple_db reads arrays, maps and extensions as NULL, and sites must agree.
		return nil, d.Skip()
	}
}

func (d *decoder) name() (name string, err error) {
	d.scratch, err = d.text(d.scratch, maxName)
	return string(d.scratch), err
}

func (d *decoder) text(buffer []byte, limit int) ([]byte, error) {
	n, err := d.ReadStringHeader()
	if err != nil {
		return nil, err
	}
	return d.bytes(buffer[:0], n, limit)
}

// bytes grows the buffer as data arrives, because a length is only a claim.
func (d *decoder) bytes(buffer []byte, length uint32, limit int) ([]byte, error) {
	if int64(length) > int64(min(limit, d.left)) {
		return nil, fmt.Errorf("a value of %d bytes takes its change past the limit of %d bytes", length, limit)
	}
	n := int(length)
	d.left -= n
	for have := 0; have < n; have = len(buffer) {
		step := min(n-have, max(have, 64<<10))
		buffer = slices.Grow(buffer, step)[:have+step]
		if _, err := d.ReadFull(buffer[have:]); err != nil {
			return nil, err
		}
	}
	return buffer, nil
}
