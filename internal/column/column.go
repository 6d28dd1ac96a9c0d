// Package column decides which column a JSON value belongs in and what is
// stored there.
//
// A stored value has one canonical JSON form: what to_jsonb gives for it in a
// session whose time zone is UTC. Only within a json value do the order of keys
// and the spelling of numbers stay as they came. No number passes through a
// float, and ordinary values are converted without allocating.
package column

import (
	"strconv"
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// Fit says how a value fared in a column.
type Fit uint8

// PostgreSQL accepts every value that is not a Misfit.
const (
	Fits     Fit = iota
	Repaired     // U+FFFD replaces a NUL, a lone surrogate or invalid UTF-8
	Misfit
)

// SQLType returns the PostgreSQL type of a column; text if t is not yet known.
func SQLType(t loaders.Type) string {
	switch t {
	case loaders.Integer:
		return "bigint"
	case loaders.Number:
		return "numeric"
	case loaders.Boolean:
		return "boolean"
	case loaders.Timestamp:
		return "timestamptz"
	case loaders.Date:
		return "date"
	case loaders.JSON:
		return "jsonb"
	default:
		return "text"
	}
}

// Infer returns the type of column that a JSON value asks for; "" for null.
func Infer(raw string) loaders.Type {
	raw = trim(raw)
	if raw == "" {
		return ""
	}
	switch raw[0] {
	case 'n':
		return ""
	case 't', 'f':
		return loaders.Boolean
	case '{', '[':
		return loaders.JSON
	case '"':
		return inferString(raw)
	}
	if IsBigint(raw) || raw == "-0" {
		return loaders.Integer
	}
	return loaders.Number
}

func inferString(raw string) loaders.Type {
	if len(raw) < 2 || !isDigit(raw[1]) {
		return loaders.Text
	}
	switch t, _, f := scanISO(unquote(raw)); {
	case f == zoned && storable(t):
		return loaders.Timestamp
	case f == dateOnly:
		return loaders.Date
	default:
		return loaders.Text
	}
}

// Unify returns the type of a new column that takes values of both types.
func Unify(a, b loaders.Type) loaders.Type {
	switch {
	case a == b || b == "":
		return a
	case a == "":
		return b
	case a == loaders.JSON || b == loaders.JSON:
		return loaders.JSON
	case a == loaders.Integer && b == loaders.Number, a == loaders.Number && b == loaders.Integer:
		return loaders.Number
	default:
		return loaders.Text
	}
}

// Verbatim reports that AppendJSON would append raw as it is. raw has to be
// Unescaped and without surrounding space. It knows only the commonest cases.
func Verbatim(t loaders.Type, raw string) bool {
	switch raw[0] {
	case '"':
		return t == loaders.Text
	case 't', 'f':
		return t == loaders.Boolean
	case 'n':
		return true
	}
	return t == loaders.Integer && IsBigint(raw) || t == loaders.Number && isShortDecimal(raw)
}

// AppendJSON appends the canonical form that raw, a valid JSON value, has in a
// column of type t. For a Misfit it returns dst as it was.
//
// A declared column reads every unambiguous spelling of its type. An inferred
// one takes only values that lose nothing in it, since its type is a guess.
// Null fits every column, and a string fits every text and json column.
func AppendJSON(dst []byte, t loaders.Type, raw string, declared bool) ([]byte, Fit) {
	raw = trim(raw)
	if raw == "" || raw == "null" {
		return append(dst, "null"...), Fits
	}
	var out []byte
	var ok bool
	switch t {
	case loaders.JSON:
		return appendCompact(dst, raw, true)
	case loaders.Integer:
		out, ok = appendInteger(dst, raw, declared)
	case loaders.Number:
		out, ok = appendNumber(dst, raw, declared)
	case loaders.Boolean:
		out, ok = appendBoolean(dst, raw, declared)
	case loaders.Timestamp:
		out, ok = appendTimestamp(dst, raw, declared)
	case loaders.Date:
		out, ok = appendDate(dst, raw, declared)
	default:
		return appendAsText(dst, raw, declared)
	}
	if !ok {
		return dst, Misfit
	}
	return out, Fits
}

func appendAsText(dst []byte, raw string, declared bool) ([]byte, Fit) {
	switch raw[0] {
	case '"':
		out, _, fit := appendLiteral(dst, raw)
		return out, fit
	case '{', '[':
		if !declared {
			return dst, Misfit
		}
		compact, fit := appendCompact(nil, raw, false)
		return AppendString(dst, string(compact)), fit
	default:
		return AppendString(dst, raw), Fits
	}
}

func appendBoolean(dst []byte, raw string, declared bool) ([]byte, bool) {
	if raw == "true" || raw == "false" {
		return append(dst, raw...), true
	}
	if !declared {
		return dst, false
	}
	switch strings.ToLower(strings.TrimSpace(unquote(raw))) {
	case "1", "1.0", "true", "t", "yes", "y", "on":
		return strconv.AppendBool(dst, true), true
	case "0", "0.0", "false", "f", "no", "n", "off":
		return strconv.AppendBool(dst, false), true
	}
	return dst, false
}

// trim removes the white space around a JSON value.
func trim(raw string) string {
	if raw != "" && raw[0] > ' ' && raw[len(raw)-1] > ' ' {
		return raw
	}
	return strings.TrimSpace(raw)
}
