package column

import "strings"

// The most digits that PostgreSQL's numeric holds before and after the point.
const (
	maxWholeDigits = 131072
	maxScale       = 16383
)

// decimal is a number as it was written: whole.fraction times 10^exponent.
type decimal struct {
	negative        bool
	whole, fraction string
	exponent        int
}

// parseDecimal reads a JSON number, and also "+1", "007", ".5" and "5.".
func parseDecimal(s string) (d decimal, ok bool) {
	d.negative, s = cutSign(s)
	d.whole, s = cutDigits(s)
	if s != "" && s[0] == '.' {
		d.fraction, s = cutDigits(s[1:])
	}
	if d.whole == "" && d.fraction == "" {
		return d, false
	}
	if s == "" {
		return d, true
	}
	if s[0] != 'e' && s[0] != 'E' {
		return d, false
	}
	negative, s := cutSign(s[1:])
	digits, s := cutDigits(s)
	for i := range len(digits) {
		const beyondAnyLimit = 1 << 27
		d.exponent = min(d.exponent*10+int(digits[i]-'0'), beyondAnyLimit)
	}
	if negative {
		d.exponent = -d.exponent
	}
	return d, digits != "" && s == ""
}

func cutSign(s string) (negative bool, rest string) {
	if s != "" && (s[0] == '-' || s[0] == '+') {
		return s[0] == '-', s[1:]
	}
	return false, s
}

func cutDigits(s string) (digits, rest string) {
	i := 0
	for i < len(s) && isDigit(s[i]) {
		i++
	}
	return s[:i], s[i:]
}

func isDigit(c byte) bool { return c-'0' <= 9 }

// digit returns the i-th written digit, and '0' on either side of them.
func (d *decimal) digit(i int) byte {
	switch {
	case i < 0 || i >= len(d.whole)+len(d.fraction):
		return '0'
	case i < len(d.whole):
		return d.whole[i]
	default:
		return d.fraction[i-len(d.whole)]
	}
}

// point returns how many digits stand before the decimal point.
func (d *decimal) point() int { return len(d.whole) + d.exponent }

// scale returns how many digits PostgreSQL shows after the decimal point.
func (d *decimal) scale() int { return max(len(d.fraction)-d.exponent, 0) }

// span returns the range of digits from the first to the last that is not
// zero. For the number zero it is empty and lies at the decimal point.
func (d *decimal) span() (from, to int) {
	to = len(d.whole) + len(d.fraction)
	for from < to && d.digit(from) == '0' {
		from++
	}
	if from == to {
		return d.point(), d.point()
	}
	for d.digit(to-1) == '0' {
		to--
	}
	return from, to
}

func (d *decimal) fitsNumeric() bool {
	from, _ := d.span()
	return d.point()-from <= maxWholeDigits && d.scale() <= maxScale && d.exponent <= maxWholeDigits
}

// append writes d without an exponent and with scale digits after the point.
func (d *decimal) append(dst []byte, scale int) []byte {
	from, to := d.span()
	if d.negative && from < to {
		dst = append(dst, '-')
	}
	point := d.point()
	for i := min(from, point-1); i < point+scale; i++ {
		if i == point {
			dst = append(dst, '.')
		}
		dst = append(dst, d.digit(i))
	}
	return dst
}

func (d *decimal) equal(e *decimal) bool {
	from, to := d.span()
	eFrom, eTo := e.span()
	if to-from != eTo-eFrom || d.point()-from != e.point()-eFrom || from < to && d.negative != e.negative {
		return false
	}
	for i := range to - from {
		if d.digit(from+i) != e.digit(eFrom+i) {
			return false
		}
	}
	return true
}

// IsBigint reports whether s is a bigint as PostgreSQL writes it.
func IsBigint(s string) bool {
	digits, limit := s, "9223372036854775807"
	if s != "" && s[0] == '-' {
		digits, limit = s[1:], "9223372036854775808"
	}
	if _, rest := cutDigits(digits); digits == "" || rest != "" {
		return false
	}
	if digits[0] == '0' {
		return s == "0"
	}
	return len(digits) < len(limit) || len(digits) == len(limit) && digits <= limit
}

// isShortDecimal reports whether a JSON value is a number without sign or
// exponent, and far within numeric's limits.
func isShortDecimal(raw string) bool {
	_, rest := cutDigits(raw)
	if rest != "" && rest[0] == '.' {
		_, rest = cutDigits(rest[1:])
	}
	return rest == "" && len(raw) < 100
}

// numberIn reads a JSON number or a string that holds one.
func numberIn(raw string) (decimal, bool) {
	return parseDecimal(strings.TrimSpace(unquote(raw)))
}

// keepsSpelling reports whether raw is no string, or a string of exactly the
// number written: "7" survives a numeric column, and "007" does not.
func keepsSpelling(raw string, written []byte) bool {
	return raw[0] != '"' || unquote(raw) == string(written)
}

func appendInteger(dst []byte, raw string, declared bool) ([]byte, bool) {
	if IsBigint(raw) {
		return append(dst, raw...), true
	}
	const longest = 19
	d, ok := numberIn(raw)
	if from, to := d.span(); !ok || to > d.point() || d.point()-from > longest {
		return dst, false
	}
	out := d.append(dst, 0)
	written := out[len(dst):]
	return out, IsBigint(string(written)) && (declared || keepsSpelling(raw, written))
}

func appendNumber(dst []byte, raw string, declared bool) ([]byte, bool) {
	d, ok := numberIn(raw)
	if !ok || !d.fitsNumeric() {
		return dst, false
	}
	out := d.append(dst, d.scale())
	return out, declared || keepsSpelling(raw, out[len(dst):])
}
