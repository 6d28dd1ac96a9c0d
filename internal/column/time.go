package column

import (
	"strings"
	"time"
)

// form says how much of a time its text stated.
type form uint8

const (
	noTime form = iota
	dateOnly
	zoneless
	zoned
)

// Time reads a JSON value as a declared timestamp column does, but keeps its
// nanoseconds. The result is in UTC.
func Time(raw string) (time.Time, bool) {
	t, _, f := anyTime(trim(raw))
	return t, f != noTime && storable(t)
}

func appendTimestamp(dst []byte, raw string, declared bool) ([]byte, bool) {
	if isUTCSecond(raw) {
		return append(append(dst, raw[:20]...), `+00:00"`...), true
	}
	t, _, f := scanISO(unquote(raw))
	ok := f == zoned
	if !ok && isNoDate(raw) {
		return append(dst, "null"...), true
	}
	if !ok && declared {
		if isInfinity(raw) {
			return append(dst, raw...), true
		}
		t, _, f = anyTime(raw)
		ok = f != noTime
	}
	if !ok || !storable(t) {
		return dst, false
	}
	t = roundToMicros(t)
	hour, minute, second := t.Clock()
	dst = appendDay(append(dst, '"'), t)
	dst = appendPair(append(dst, 'T'), hour)
	dst = appendPair(append(dst, ':'), minute)
	dst = appendPair(append(dst, ':'), second)
	if micros := t.Nanosecond() / 1000; micros > 0 {
		dst = append(dst, '.')
		for unit := 100_000; micros > 0; unit /= 10 {
			dst = append(dst, byte('0'+micros/unit))
			micros %= unit
		}
	}
	return append(dst, `+00:00"`...), true
}

// isUTCSecond recognises the commonest spelling of a time, which needs no arithmetic.
func isUTCSecond(raw string) bool {
	if len(raw) != len(`"2006-01-02T15:04:05Z"`) || raw[0] != '"' || raw[11] != 'T' || raw[14] != ':' || raw[17] != ':' || raw[20] != 'Z' {
		return false
	}
	_, _, _, ok := scanDay(raw[1:])
	return ok && pair(raw, 12) < 24 && pair(raw, 15) < 60 && pair(raw, 18) < 60
}

func appendDate(dst []byte, raw string, declared bool) ([]byte, bool) {
	s := unquote(raw)
	t, _, f := scanISO(s)
	ok := f == dateOnly
	if !ok && isNoDate(raw) {
		return append(dst, "null"...), true
	}
	if !ok && declared {
		if isInfinity(raw) {
			return append(dst, raw...), true
		}
		if t, ok = parseCompact(s); !ok {
			var offset time.Duration
			t, offset, f = anyTime(raw)
			t, ok = t.Add(offset), f != noTime // the day as the source wrote it
		}
	}
	if !ok || t.Unix() < firstSecond || t.Unix() > lastSecond {
		return dst, false
	}
	return append(appendDay(append(dst, '"'), t), '"'), true
}

func isInfinity(raw string) bool { return raw == `"infinity"` || raw == `"-infinity"` }

func appendDay(dst []byte, t time.Time) []byte {
	year, month, day := t.Date()
	dst = appendPair(appendPair(dst, year/100), year%100)
	dst = appendPair(append(dst, '-'), int(month))
	return appendPair(append(dst, '-'), day)
}

func appendPair(dst []byte, n int) []byte { return append(dst, byte('0'+n/10), byte('0'+n%10)) }

// The years 1 to 9999 in Unix time: those that RFC 3339 and PostgreSQL share.
const (
	firstSecond = -62135596800
	lastSecond  = 253402300799
)

func storable(t time.Time) bool { return t.Unix() >= firstSecond && t.Unix() <= lastSecond }

// roundToMicros rounds half to even, as PostgreSQL does, but never into the
// year 10000: .NET's greatest time, 9999-12-31T23:59:59.9999999, is common.
func roundToMicros(t time.Time) time.Time {
	rest := t.Nanosecond() % 1000
	if rest == 0 {
		return t
	}
	down := t.Add(-time.Duration(rest))
	up := down.Add(time.Microsecond)
	if (rest > 500 || rest == 500 && down.Nanosecond()%2000 != 0) && storable(up) {
		return up
	}
	return down
}

// anyTime reads every spelling of a time. It returns the time in UTC and the
// offset from UTC in which it was written.
func anyTime(raw string) (t time.Time, offset time.Duration, f form) {
	s := strings.TrimSpace(unquote(raw))
	if t, offset, f := scanISO(s); f != noTime {
		return t, offset, f
	}
	isString := raw != "" && raw[0] == '"'
	if isString {
		if t, ok := parseCompact(s); ok && len(s) == len("20060102") {
			return t, 0, dateOnly
		} else if ok {
			return t, 0, zoneless
		}
	}
	if d, ok := parseDecimal(s); ok {
		const shortestEpoch = 9 // a shorter string of digits, such as "2024", is something else
		if t, ok = fromEpoch(&d); !ok || isString && len(d.whole) < shortestEpoch && s != "0" {
			return t, 0, noTime
		}
		return t, 0, zoned
	}
	if !isString {
		return t, 0, noTime
	}
	if t, offset, _, ok := scanWrapped(s); ok {
		return t, offset, zoned
	}
	if w, ok := scanWritten(s); ok {
		return w.read()
	}
	return t, 0, noTime
}

// isNoDate recognises what sources write in place of null: nothing, MySQL's
// date of zeros, and what PHP makes of that. None of them is in any calendar.
func isNoDate(raw string) bool {
	if raw[0] != '"' {
		return false
	}
	s := strings.TrimSpace(unquote(raw))
	if strings.HasPrefix(s, "-0001-11-30") || strings.HasPrefix(s, "-001-11-30") {
		return true
	}
	return s == "" || strings.Count(s, "0") >= len("00000000") && strings.Trim(s, "0-/.:+ TZ") == ""
}

// parseCompact reads 20240102 and 20240102030405 in years near our own.
func parseCompact(s string) (time.Time, bool) {
	const layout = "20060102150405"
	if len(s) != 8 && len(s) != len(layout) || s[:2] != "19" && s[:2] != "20" {
		return time.Time{}, false
	}
	t, err := time.Parse(layout[:len(s)], s)
	return t, err == nil
}

// fromEpoch tells the unit of a Unix time from its size. Microseconds and
// nanoseconds count only between 2001 and 2096.
func fromEpoch(d *decimal) (time.Time, bool) {
	from, _ := d.span()
	point := d.point()
	switch digits := point - from; {
	case digits <= 11:
	case digits <= 14:
		point -= 3
	case (digits == 16 || digits == 19) && d.digit(from) <= '3' && !d.negative:
		point = from + 10
	default:
		return time.Time{}, false
	}
	var seconds, nanos int64
	for i := from; i < point; i++ {
		seconds = seconds*10 + int64(d.digit(i)-'0')
	}
	for i := range 9 {
		nanos = nanos*10 + int64(d.digit(point+i)-'0')
	}
	if d.negative {
		seconds, nanos = -seconds, -nanos
	}
	return time.Unix(seconds, nanos).UTC(), true
}

// scanISO reads YYYY-MM-DD[(T| )hh:mm[:ss[.f]][ ][zone]].
func scanISO(s string) (t time.Time, offset time.Duration, f form) {
	year, month, day, ok := scanDay(s)
	if !ok {
		return t, 0, noTime
	}
	if s = s[10:]; s == "" {
		return time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC), 0, dateOnly
	}
	if len(s) < 6 || s[0] != 'T' && s[0] != 't' && s[0] != ' ' || s[3] != ':' {
		return t, 0, noTime
	}
	hour, minute, second, nanos := pair(s, 1), pair(s, 4), 0, 0
	if s = s[6:]; s != "" && s[0] == ':' {
		second, s = pair(s, 1), s[min(3, len(s)):]
		if len(s) > 1 && (s[0] == '.' || s[0] == ',') && isDigit(s[1]) {
			var fraction string
			fraction, s = cutDigits(s[1:])
			nanos = nanosIn(fraction)
		}
	}
	offset, f = scanZone(s)
	if f == noTime || hour > 23 || minute > 59 || second > 60 { // 60 is a leap second
		return t, 0, noTime
	}
	return time.Date(year, time.Month(month), day, hour, minute, second-int(offset/time.Second), nanos, time.UTC), offset, f
}

// nanosIn reads the digits after a second's decimal point.
func nanosIn(digits string) (nanos int) {
	for i := range 9 {
		if nanos *= 10; i < len(digits) {
			nanos += int(digits[i] - '0')
		}
	}
	return nanos
}

// scanDay reads the YYYY-MM-DD with which s begins.
func scanDay(s string) (year, month, day int, ok bool) {
	if len(s) < 10 || s[4] != '-' || s[7] != '-' {
		return 0, 0, 0, false
	}
	century, years, month, day := pair(s, 0), pair(s, 2), pair(s, 5), pair(s, 8)
	year = century*100 + years
	return year, month, day, century <= 99 && years <= 99 && year > 0 && month >= 1 && month <= 12 && day >= 1 && day <= daysIn(year, month)
}

// scanZone reads nothing, Z, UTC, GMT, +hh, +hhmm or +hh:mm.
func scanZone(s string) (time.Duration, form) {
	switch s {
	case "Z", "z", " UTC", " GMT", "UTC", " Z":
		return 0, zoned
	case "":
		return 0, zoneless
	}
	s = strings.TrimPrefix(s, " ")
	hours, minutes := pair(s, 1), 0
	switch {
	case len(s) == 5, len(s) == 6 && s[3] == ':':
		minutes = pair(s, len(s)-2)
	case len(s) != 3:
		return 0, noTime
	}
	if s[0] != '+' && s[0] != '-' || hours > 23 || minutes > 59 {
		return 0, noTime
	}
	offset := time.Duration(hours*60+minutes) * time.Minute
	if s[0] == '-' {
		offset = -offset
	}
	return offset, zoned
}

// pair returns the two-digit number at s[i], or 100 if there is none.
func pair(s string, i int) int {
	if i+1 >= len(s) || !isDigit(s[i]) || !isDigit(s[i+1]) {
		return 100
	}
	return int(s[i]-'0')*10 + int(s[i+1]-'0')
}

func daysIn(year, month int) int {
	if month == 2 && year%4 == 0 && (year%100 != 0 || year%400 == 0) {
		return 29
	}
	return int([...]uint8{31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31}[month-1])
}
