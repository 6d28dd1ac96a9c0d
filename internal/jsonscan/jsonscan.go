// Package jsonscan checks JSON and splits it into its parts, in one pass and
// without allocating. Every byte that a source sends goes through it, and the
// libraries take a pass each to limit the depth, to validate and to split.
package jsonscan

import (
	"errors"
	"math/bits"
	"strings"
)

// The errors of text that cannot be read.
var (
	ErrInvalid = errors.New("it is not JSON")
	ErrTooDeep = errors.New("it is nested too deeply")
)

// The scanning functions return the index after what they have read, or one of these.
const (
	invalid = -1
	tooDeep = -2
)

// Each checks that text is one JSON value with at most depth levels. If it is
// an object or an array, and fn is not nil, fn gets each of its values as it is
// spelled, even if the text turns out to be invalid later. The key is also as
// spelled, with its quotes, and is empty in an array.
func Each(text string, depth int, fn func(key, value string)) error {
	switch end := value(text, space(text, 0), depth, fn); {
	case end == tooDeep:
		return ErrTooDeep
	case end == invalid || space(text, end) < len(text):
		return ErrInvalid
	}
	return nil
}

// First returns the value of an object's first member if that has the given key,
// without escapes, and is no object or array; else "". It reads no further.
func First(object, key string) string {
	i := space(object, 1)
	if at(object, 0) != '{' || at(object, i) != '"' {
		return ""
	}
	end := quoted(object, i)
	if end < 0 || object[i+1:end-1] != key || strings.Contains(key, `\`) {
		return ""
	}
	if i = space(object, end); at(object, i) != ':' {
		return ""
	}
	i = space(object, i+1)
	if end = value(object, i, 0, nil); end < 0 {
		return ""
	}
	return object[i:end]
}

func value(s string, i, depth int, fn func(key, value string)) int {
	switch at(s, i) {
	case '"':
		return quoted(s, i)
	case '{', '[':
		return container(s, i, depth, fn)
	case 't':
		return word(s, i, "true")
	case 'f':
		return word(s, i, "false")
	case 'n':
		return word(s, i, "null")
	}
	return number(s, i)
}

func container(s string, i, depth int, fn func(key, value string)) int {
	if depth <= 0 {
		return tooDeep
	}
	closer := byte(']')
	if s[i] == '{' {
		closer = '}'
	}
	if i = space(s, i+1); at(s, i) == closer {
		return i + 1
	}
	for {
		key := ""
		if closer == '}' {
			if at(s, i) != '"' {
				return invalid
			}
			end := quoted(s, i)
			if end < 0 {
				return end
			}
			if key, i = s[i:end], space(s, end); at(s, i) != ':' {
				return invalid
			}
			i = space(s, i+1)
		}
		end := value(s, i, depth-1, nil)
		if end < 0 {
			return end
		}
		if fn != nil {
			fn(key, s[i:end])
		}
		switch i = space(s, end); at(s, i) {
		case ',':
			i = space(s, i+1)
		case closer:
			return i + 1
		default:
			return invalid
		}
	}
}

func quoted(s string, i int) int {
	for i++; ; i++ {
		// Go eight bytes at a time to the next quote, backslash or control character.
		for ; i+8 <= len(s); i += 8 {
			const ones = 0x0101010101010101
			b := s[i : i+8]
			x := uint64(b[0]) | uint64(b[1])<<8 | uint64(b[2])<<16 | uint64(b[3])<<24 |
				uint64(b[4])<<32 | uint64(b[5])<<40 | uint64(b[6])<<48 | uint64(b[7])<<56
			if found := ((x ^ ones*'"' - ones) | (x ^ ones*'\\' - ones) | (x - ones*' ')) &^ x & (ones * 0x80); found != 0 {
				i += bits.TrailingZeros64(found) / 8
				break
			}
		}
		switch c := at(s, i); {
		case c == '"':
			return i + 1
		case c < ' ':
			return invalid
		case c != '\\':
		case strings.IndexByte(`"\/bfnrt`, at(s, i+1)) >= 0:
			i++
		case at(s, i+1) == 'u' && i+6 <= len(s) && strings.Trim(s[i+2:i+6], "0123456789abcdefABCDEF") == "":
			i += 5
		default:
			return invalid
		}
	}
}

func number(s string, i int) int {
	if at(s, i) == '-' {
		i++
	}
	if at(s, i) == '0' {
		i++
	} else {
		i = digits(s, i)
	}
	if at(s, i) == '.' {
		i = digits(s, i+1)
	}
	if c := at(s, i); c == 'e' || c == 'E' {
		if c = at(s, i+1); c == '+' || c == '-' {
			i++
		}
		i = digits(s, i+1)
	}
	return i
}

// digits reads one or more.
func digits(s string, from int) int {
	i := from
	for at(s, i)-'0' <= 9 {
		i++
	}
	if i == from {
		return invalid
	}
	return i
}

func word(s string, i int, word string) int {
	if !strings.HasPrefix(s[i:], word) {
		return invalid
	}
	return i + len(word)
}

func space(s string, i int) int {
	for i < len(s) && s[i] <= ' ' && (s[i] == ' ' || s[i] == '\n' || s[i] == '\r' || s[i] == '\t') {
		i++
	}
	return i
}

// at returns the byte at i, or zero outside s.
func at(s string, i int) byte {
	if uint(i) < uint(len(s)) {
		return s[i]
	}
	return 0
}
