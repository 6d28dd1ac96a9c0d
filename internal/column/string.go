package column

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// plain marks the ASCII bytes that stand for themselves in a JSON string.
var plain = func() (table [256]bool) {
	for c := ' '; c < utf8.RuneSelf; c++ {
		table[c] = c != '"' && c != '\\'
	}
	return table
}()

// Unescaped reports whether every string in a JSON value is in canonical form
// for the simplest reason: the value is UTF-8 and has no backslash.
func Unescaped(raw string) bool { return strings.IndexByte(raw, '\\') < 0 && utf8.ValidString(raw) }

// AppendString appends s as a canonical JSON string, with U+FFFD in place of
// NUL and of invalid UTF-8.
func AppendString(dst []byte, s string) []byte {
	dst = append(dst, '"')
	for {
		n := plainPrefix(s)
		dst = append(dst, s[:n]...)
		if n == len(s) {
			return append(dst, '"')
		}
		r, size := utf8.DecodeRuneInString(s[n:])
		if r == 0 {
			r = utf8.RuneError
		}
		dst, s = appendEscaped(dst, r), s[n+size:]
	}
}

func plainPrefix(s string) int {
	i := 0
	for i < len(s) && plain[s[i]] {
		i++
	}
	return i
}

// appendEscaped writes one character of a JSON string as PostgreSQL does.
func appendEscaped(dst []byte, r rune) []byte {
	if r >= ' ' && r != '"' && r != '\\' {
		return utf8.AppendRune(dst, r)
	}
	if i := strings.IndexByte("\"\\\b\f\n\r\t", byte(r)); i >= 0 {
		return append(dst, '\\', `"\bfnrt`[i])
	}
	const hex = "0123456789abcdef"
	return append(dst, '\\', 'u', '0', '0', hex[r>>4], hex[r&0xf])
}

// appendLiteral appends the canonical form of the JSON string with which raw
// begins, and returns what follows that string.
func appendLiteral(dst []byte, raw string) (out []byte, rest string, fit Fit) {
	dst = append(dst, '"')
	for s := raw[1:]; ; {
		n := plainPrefix(s)
		dst, s = append(dst, s[:n]...), s[n:]
		if s == "" || s[0] == '"' {
			return append(dst, '"'), s[min(1, len(s)):], fit
		}
		r, size, ok := nextRune(s)
		if !ok {
			fit = Repaired
		}
		dst, s = appendEscaped(dst, r), s[size:]
	}
}

// nextRune reads one character from inside a JSON string. It returns U+FFFD
// and false for one that PostgreSQL cannot store.
func nextRune(s string) (r rune, size int, ok bool) {
	switch {
	case s[0] != '\\' || len(s) == 1:
		r, size = utf8.DecodeRuneInString(s)
		ok = r != utf8.RuneError || size > 1
	case s[1] != 'u':
		if i := strings.IndexByte(`"\/bfnrt`, s[1]); i >= 0 {
			return rune("\"\\/\b\f\n\r\t"[i]), 2, true
		}
		size = 1
	default:
		if r, ok = codeUnit(s); !ok {
			return utf8.RuneError, 2, false
		}
		size = len(`\u0000`)
		if utf16.IsSurrogate(r) {
			low, _ := codeUnit(s[size:])
			r = utf16.DecodeRune(r, low)
			if ok = r != utf8.RuneError; ok {
				size *= 2
			}
		}
	}
	if !ok || r == 0 {
		return utf8.RuneError, size, false
	}
	return r, size, true
}

// codeUnit reads an escape of the form \u0041.
func codeUnit(s string) (rune, bool) {
	if len(s) < 6 || s[:2] != `\u` {
		return 0, false
	}
	n, err := strconv.ParseUint(s[2:6], 16, 16)
	return rune(n), err == nil
}

// unquote returns the text of a JSON string, and any other value as it is.
func unquote(raw string) string {
	if len(raw) < 2 || raw[0] != '"' {
		return raw
	}
	s := raw[1 : len(raw)-1]
	if strings.IndexByte(s, '\\') < 0 {
		return s
	}
	return string(appendUnescaped(make([]byte, 0, len(s)), s))
}

// appendUnescaped appends the text that the inside of a JSON string stands for.
func appendUnescaped(dst []byte, s string) []byte {
	for {
		i := strings.IndexByte(s, '\\')
		if i < 0 {
			return append(dst, s...)
		}
		r, size, _ := nextRune(s[i:])
		dst, s = utf8.AppendRune(append(dst, s[:i]...), r), s[i+size:]
	}
}
