package column

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

// Spelling is the way in which a source wrote a time. A server may refuse any
// other, or compare times as text.
type Spelling struct {
	form   form
	offset time.Duration
	words  *written // nil for an epoch

	// These are of an epoch.
	unit           time.Duration
	decimals       int
	prefix, suffix string
}

// SpellingOf returns the spelling of a JSON value that Time can read.
func SpellingOf(raw string) (Spelling, bool) {
	raw = trim(raw)
	t, offset, f := anyTime(raw)
	if f == noTime || !storable(t) {
		return Spelling{}, false
	}
	s, text := Spelling{form: f, offset: offset}, strings.TrimSpace(unquote(raw))
	if _, _, zone, ok := scanWrapped(text); ok {
		s.unit, s.prefix, s.suffix = time.Millisecond, `"/Date(`, zone+`)/"`
		return s, true
	}
	d, isNumber := parseDecimal(text)
	if !isNumber || f != zoned {
		var ok bool
		s.words, ok = scanWritten(text)
		return s, ok
	}
	from, _ := d.span()
	s.unit, s.decimals = time.Second, d.scale()
	for digits := d.point() - from; digits > 11; digits -= 3 {
		s.unit /= 1000
	}
	if raw[0] == '"' {
		s.prefix, s.suffix = `"`, `"`
	}
	return s, true
}

// HasZone reports whether the spelling names a moment without a zone being agreed on.
func (s Spelling) HasZone() bool { return s.form == zoned }

// HasClock reports whether the spelling has more than a date.
func (s Spelling) HasClock() bool { return s.words == nil || s.words.has(hour) }

// ForBound returns the spelling in which a source of such times is likely to
// take one as a parameter: an epoch is whole, and an API that shows the dates of
// mail and HTTP, with a weekday and a zone, asks for RFC 3339.
func (s Spelling) ForBound() Spelling {
	if s.words != nil && s.words.has(weekday) && s.HasZone() {
		s, _ = SpellingOf(`"2006-01-02T15:04:05Z"`)
	}
	s.decimals = 0
	return s
}

// Format returns t in this spelling, as JSON. A spelling with a zone keeps its
// own, and one without shows the clock of t's location. What it has no place
// for is cut off, so the result is never later than t.
func (s Spelling) Format(t time.Time) string {
	if s.words == nil {
		return s.prefix + s.epoch(t) + s.suffix
	}
	if s.form == zoned {
		t = t.In(time.FixedZone("", int(s.offset/time.Second)))
	}
	for s.words.eitherOrder && t.Day() != int(t.Month()) {
		t = t.AddDate(0, 0, -1)
	}
	var out strings.Builder
	for _, p := range s.words.parts {
		out.WriteString(s.words.format(p, t))
	}
	return string(AppendString(nil, strings.TrimSpace(out.String())))
}

func (s Spelling) epoch(t time.Time) string {
	digits := fmt.Sprintf("%d%09d", t.Unix(), t.Nanosecond())
	if t.Unix() <= 0 {
		return strconv.FormatInt(t.Unix()*int64(time.Second/s.unit)+int64(t.Nanosecond())/int64(s.unit), 10)
	}
	point := len(digits) + 1 - len(strconv.FormatInt(int64(s.unit), 10))
	if s.decimals == 0 {
		return digits[:point]
	}
	return digits[:point] + "." + (digits[point:] + strings.Repeat("0", s.decimals))[:s.decimals]
}

// format writes the part of t that p stands for, as wide and in the same case.
func (w *written) format(p part, t time.Time) string {
	switch p.role {
	case year:
		return fmt.Sprintf("%04d", t.Year())[4-len(p.text):]
	case month:
		return w.pad(p, int(t.Month()))
	case day:
		return w.pad(p, t.Day())
	case hour:
		if w.has(meridiem) {
			return w.pad(p, (t.Hour()+11)%12+1)
		}
		return fmt.Sprintf("%0*d", len(p.text), t.Hour())
	case minute:
		return t.Format("04")
	case second:
		return t.Format("05")
	case fraction:
		return (fmt.Sprintf("%09d", t.Nanosecond()) + strings.Repeat("0", len(p.text)))[:len(p.text)]
	case monthName:
		return likeName(p.text, monthNamed(p.text).String(), t.Month().String())
	case weekday:
		if !strings.HasSuffix(strings.ToLower(p.text), "day") {
			return likeCase(p.text, t.Format("Mon"))
		}
		return likeCase(p.text, t.Weekday().String())
	case meridiem:
		return likeCase(p.text, t.Format("PM"))
	case ordinal:
		if n := t.Day() % 10; n >= 1 && n <= 3 && t.Day()/10 != 1 {
			return likeCase(p.text, []string{"st", "nd", "rd"}[n-1])
		}
		return likeCase(p.text, "th")
	}
	return p.text
}

// pad writes a leading zero unless the sample shows that its source does not.
func (w *written) pad(p part, n int) string {
	bare := slices.ContainsFunc(w.parts, func(p part) bool { return len(p.text) == 1 && (p.role == day || p.role == month) })
	if len(p.text) == 1 || p.text[0] != '0' && (bare || w.has(ordinal)) {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%02d", n)
}

// likeName shortens a name unless the sample was written in full. May counts as short.
func likeName(sample, sampleInFull, name string) string {
	if len(sample) == 3 || len(sample) < len(sampleInFull) {
		name = name[:3]
	}
	return likeCase(sample, name)
}

func likeCase(sample, word string) string {
	switch sample {
	case strings.ToUpper(sample):
		return strings.ToUpper(word)
	case strings.ToLower(sample):
		return strings.ToLower(word)
	}
	return word
}

// Respell returns the canonical value of a timestamp or date column as a source
// would write it that has written like under key. It fails if like is no time,
// or if its spelling would make another time of the value. Seconds that it has
// no place for are cut off, except from RFC 3339, which takes any precision.
func Respell(t loaders.Type, value, like, key string, zone *time.Location) (string, bool) {
	at, ok := Time(value)
	if day, isCompact := parseCompact(like); t == loaders.Date && isCompact && ok {
		return strings.Replace(like, day.Format("20060102"), at.Format("20060102"), 1), true
	}
	s, known := SpellingOf(like)
	if !ok || !known {
		return "", false
	}
	if t == loaders.Date {
		at = at.Add(-s.offset)
	}
	if t == loaders.Date || s.form != zoneless || zone == nil || saysUTC(key) {
		zone = time.UTC
	}
	spelled := s.Format(at.In(zone))
	back, readable := Time(InZone(spelled, key, zone))
	if !readable {
		return spelled, true // 03/04/2025, in the order that like has shown
	}
	lost := at.Sub(back)
	if _, err := time.Parse(time.RFC3339, unquote(like)); err == nil || !s.HasClock() {
		return spelled, lost == 0
	}
	return spelled, lost >= 0 && lost < time.Minute
}
