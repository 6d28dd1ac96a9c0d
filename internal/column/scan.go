package column

import (
	"strconv"
	"strings"
	"time"
	"unicode"
)

// role says what a part of a written time stands for.
type role uint8

const (
	literal role = iota
	numeral      // a number of the date whose role is not yet known
	year
	month
	monthName
	day
	ordinal
	weekday
	hour
	minute
	second
	fraction
	meridiem
	zoneOffset
	zoneName
	roles
)

// part is a piece of a written time.
type part struct {
	role role
	text string
}

// written is a time taken apart, in any spelling that has its date in words or
// numbers. It serves both to read the time and to spell others like it.
type written struct {
	parts []part
	text  [roles]string // of the part that has the role
	// eitherOrder is set for 04/04/2025, which does not show where the day stands.
	eitherOrder bool
}

// zoneHours holds the abbreviations that have one meaning, unlike CST, IST, BST and PST.
var zoneHours = map[string]int{
	"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "sast": 2,
	"hkt": 8, "sgt": 8, "awst": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
	"est": -5, "edt": -4, "mdt": -6, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10,
}

// scanWritten takes a time apart. It fails for text that has no reading, or several.
func scanWritten(s string) (*written, bool) {
	const shortest, longest = len("2025-3-4"), 100
	if len(s) < shortest || len(s) > longest || !strings.ContainsAny(s, "0123456789") {
		return nil, false
	}
	w := &written{parts: make([]part, 0, 16)}
	for s != "" {
		var ok bool
		switch c := s[0]; {
		case isDigit(c):
			s, ok = w.scanDigits(s)
		case isLetter(c):
			s, ok = w.scanWord(s)
		case w.startsOffset(s):
			n := 1 + len(s[1:]) - len(strings.TrimLeft(s[1:], "0123456789:"))
			s, ok = s[n:], w.add(zoneOffset, s[:n])
		case c == '(' && s[len(s)-1] == ')', c == '[' && s[len(s)-1] == ']':
			// The zone's name is a comment only beside its offset.
			s, ok = "", w.has(zoneOffset) || w.has(zoneName)
		default:
			n := len(s) - len(strings.TrimLeftFunc(s, isSeparator))
			if n > 1 && w.startsOffset(s[n-1:]) {
				n--
			}
			s, ok = s[n:], n > 0 && len(w.parts) > 0 && w.add(literal, s[:n])
		}
		if !ok {
			return nil, false
		}
	}
	return w, w.placeNumerals()
}

func isLetter(c byte) bool { return c|0x20-'a' < 26 }

func isSeparator(r rune) bool {
	return unicode.IsSpace(r) || strings.ContainsRune("-/.,:年月日년월일", r)
}

func (w *written) has(r role) bool { return w.text[r] != "" }

// add appends a part, and reports whether its role was still free.
func (w *written) add(r role, text string) bool {
	free := r == literal || r == numeral || !w.has(r)
	w.parts, w.text[r] = append(w.parts, part{r, text}), text
	return free
}

// startsOffset tells the sign of an offset from a hyphen within the date.
func (w *written) startsOffset(s string) bool {
	if len(s) < 2 || s[0] != '+' && s[0] != '-' || !isDigit(s[1]) {
		return false
	}
	return w.has(hour) || len(w.parts) == len("y-m-d") && len(s) == len("+01:00") && s[3] == ':' && len(w.parts[0].text) == 4
}

func (w *written) scanDigits(s string) (rest string, ok bool) {
	digits, rest := cutDigits(s)
	first := len(w.parts) == 0
	switch {
	case first && (len(digits) == 8 || len(digits) == 12 || len(digits) == 14):
		ok = digits[:2] == "19" || digits[:2] == "20"
		ok = ok && w.add(year, s[:4]) && w.add(month, s[4:6]) && w.add(day, s[6:8])
		if !ok || len(digits) == 8 {
			return rest, ok
		}
		return w.scanClock(s[8:], "")
	case first || w.has(hour):
	case len(digits) <= 2 && strings.HasPrefix(rest, ":") && (len(w.parts) > len("y:m") || w.has(monthName)):
		return w.scanClock(s, ":")
	case (len(digits) == 4 || len(digits) == 6) && w.text[literal] == "T":
		return w.scanClock(s, "")
	}
	if first && len(digits) <= 2 && strings.HasPrefix(rest, ":") {
		return w.scanClock(s, ":")
	}
	return rest, len(digits) <= 4 && w.add(numeral, digits)
}

// scanClock reads hh:mm[:ss[.f]], with the given separator.
func (w *written) scanClock(s, separator string) (rest string, ok bool) {
	n := 2
	if separator != "" {
		n = strings.Index(s, separator)
	}
	w.add(hour, s[:n])
	s = s[n:]
	for _, r := range []role{minute, second} {
		after, found := strings.CutPrefix(s, separator)
		if !found || pair(after, 0) > 99 {
			break
		}
		w.add(literal, separator)
		w.add(r, after[:2])
		s = after[2:]
	}
	if w.has(second) && len(s) > 1 && (s[0] == '.' || s[0] == ',') && isDigit(s[1]) {
		digits, after := cutDigits(s[1:])
		w.add(literal, s[:1])
		w.add(fraction, digits)
		s = after
	}
	return s, w.has(minute) && (s == "" || !isDigit(s[0]))
}

func (w *written) scanWord(s string) (rest string, ok bool) {
	n := 0
	for n < len(s) && isLetter(s[n]) {
		n++
	}
	text, rest := s[:n], s[n:]
	word := strings.ToLower(text)
	_, isZone := zoneHours[word]
	switch {
	case monthNamed(word) != 0:
		ok = w.add(monthName, text)
	case isWeekday(word):
		ok = w.add(weekday, text)
	case len(w.parts) == 0:
	case word == "t" || word == "at":
		ok = !w.has(hour) && rest != "" && w.add(literal, text)
	case word == "st" || word == "nd" || word == "rd" || word == "th":
		ok = w.parts[len(w.parts)-1].role == numeral && w.add(ordinal, text)
	case word == "am" || word == "pm":
		ok = w.has(hour) && w.add(meridiem, text)
	case isZone, w.has(zoneOffset) && n <= 5 && text == strings.ToUpper(text):
		ok = w.add(zoneName, text)
	}
	return rest, ok
}

// abbreviates reports whether a word is the name or a beginning of it that tells it from the others.
func abbreviates(word, name string) bool {
	return len(word) >= 3 && len(word) <= len(name) && strings.EqualFold(word, name[:len(word)])
}

func monthNamed(word string) time.Month {
	for m := time.January; m <= time.December; m++ {
		if abbreviates(word, m.String()) {
			return m
		}
	}
	return 0
}

func isWeekday(word string) bool {
	for d := time.Sunday; d <= time.Saturday; d++ {
		if abbreviates(word, d.String()) {
			return true
		}
	}
	return false
}

// placeNumerals decides which number is the year, the month and the day.
func (w *written) placeNumerals() bool {
	var at []int
	for i, p := range w.parts {
		if p.role == numeral {
			at = append(at, i)
		}
	}
	isYear := func(i int) bool { return len(w.parts[at[i]].text) == 4 }
	var order []role
	switch {
	case w.has(year):
		return len(at) == 0 && !w.has(monthName)
	case w.has(monthName) && len(at) == 2 && isYear(0):
		order = []role{year, day}
	case w.has(monthName) && len(at) == 2 && (isYear(1) || w.has(weekday) && len(w.parts[at[1]].text) == 2):
		order = []role{day, year} // only after a weekday, as in RFC 822 and 850, is a short year plainly one
	case w.has(monthName) || len(at) != 3:
		return false
	case isYear(0):
		order = []role{year, month, day}
	case !isYear(2):
		return false
	default:
		a, b := number(w.parts[at[0]].text), number(w.parts[at[1]].text)
		switch dotted := strings.HasPrefix(w.parts[at[0]+1].text, "."); {
		case dotted || a > 12:
			order = []role{day, month, year}
		case b > 12 || a == b:
			order, w.eitherOrder = []role{month, day, year}, a == b
		default:
			return false
		}
	}
	for i, r := range order {
		p := &w.parts[at[i]]
		p.role, w.text[r] = r, p.text
	}
	return len(w.text[day]) <= 2 && len(w.text[month]) <= 2
}

func number(digits string) int {
	n, _ := strconv.Atoi(digits) // 0 for a part that is missing
	return n
}

// read returns the time as anyTime does.
func (w *written) read() (t time.Time, offset time.Duration, f form) {
	y, m, d, h := number(w.text[year]), number(w.text[month]), number(w.text[day]), number(w.text[hour])
	if w.has(monthName) {
		m = int(monthNamed(w.text[monthName]))
	}
	if len(w.text[year]) == 2 {
		y = 1969 + (y+31)%100
	}
	if w.has(meridiem) {
		if h > 12 {
			return t, 0, noTime
		}
		if h %= 12; strings.EqualFold(w.text[meridiem], "pm") {
			h += 12
		}
	}
	offset, f = w.zone()
	minutes, seconds := number(w.text[minute]), number(w.text[second])
	if f == noTime || y < 1 || m < 1 || m > 12 || d < 1 || d > daysIn(y, m) || h > 23 || minutes > 59 || seconds > 60 {
		return t, 0, noTime
	}
	return time.Date(y, time.Month(m), d, h, minutes, seconds, nanosIn(w.text[fraction]), time.UTC).Add(-offset), offset, f
}

func (w *written) zone() (time.Duration, form) {
	switch text := w.text[zoneOffset]; {
	case len(text) == len("+1") || len(text) == len("+5:30") && text[2] == ':':
		return scanZone(text[:1] + "0" + text[1:])
	case text != "":
		return scanZone(text)
	case w.has(zoneName):
		return time.Duration(zoneHours[strings.ToLower(w.text[zoneName])]) * time.Hour, zoned
	case w.has(hour):
		return 0, zoneless
	}
	return 0, dateOnly
}

// scanWrapped reads /Date(1741046400000+0100)/ of .NET and OData 2. The number
// is in UTC, whatever offset follows it.
func scanWrapped(s string) (t time.Time, offset time.Duration, zone string, ok bool) {
	inside, opens := strings.CutPrefix(s, "/Date(")
	inside, closes := strings.CutSuffix(inside, ")/")
	if !opens || !closes {
		return t, 0, "", false
	}
	if i := strings.LastIndexAny(inside, "+-"); i > 0 {
		inside, zone = inside[:i], inside[i:]
	}
	offset, f := scanZone(zone)
	millis, err := strconv.ParseInt(inside, 10, 64)
	return time.UnixMilli(millis).UTC(), offset, zone, err == nil && f != noTime
}
