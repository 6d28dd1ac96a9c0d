package column

import (
	"slices"
	"strings"
	"time"
)

// InZone gives a date and time without a zone the offset that it has in zone,
// or Z if the key or dotted path that it came under says UTC. Every other JSON
// value, and every value if zone is nil, is returned as it is. Of an hour that
// occurs twice it takes the earlier.
func InZone(raw, key string, zone *time.Location) string {
	if zone == nil {
		return raw
	}
	wall, _, f := anyTime(trim(raw))
	if f != zoneless {
		return raw
	}
	if saysUTC(key) {
		zone = time.UTC
	}
	t := Local(wall, zone)
	// The first and last days of the calendar stand for "never", in no zone.
	if wall.Unix() < firstSecond+daySeconds || wall.Unix() > lastSecond-daySeconds {
		return raw
	}
	if _, offset := t.Zone(); offset%60 != 0 { // local mean time, which RFC 3339 cannot spell
		t = t.UTC()
	}
	text := t.AppendFormat(append(make([]byte, 0, 40), '"'), time.RFC3339Nano)
	return string(append(text, '"'))
}

// Zoneless reports whether a JSON value is a time or date whose zone is given
// neither by the value nor by the key that it came under.
func Zoneless(raw, key string) bool {
	_, _, f := anyTime(trim(raw))
	return (f == zoneless || f == dateOnly) && !saysUTC(key)
}

const daySeconds = 24 * 60 * 60

// Local returns the moment at which the clocks of zone show what wall shows in
// UTC. A reading that they repeat or skip has the offset from before the change.
func Local(wall time.Time, zone *time.Location) time.Time {
	offsetAt := func(seconds int) int {
		_, offset := time.Unix(wall.Unix()+int64(seconds), 0).In(zone).Zone()
		return offset
	}
	offset := offsetAt(-daySeconds)
	if after := offsetAt(daySeconds); offsetAt(-offset) != offset && offsetAt(-after) == after {
		offset = after
	}
	t := wall.Add(-time.Duration(offset) * time.Second).In(zone)
	if _, actual := t.Zone(); actual != offset {
		return t.In(time.FixedZone("", offset))
	}
	return t
}

// timeWords are what keys without word boundaries join to "utc" and "gmt".
var timeWords = []string{"", "date", "time", "datetime", "timestamp", "created", "modified", "updated"}

// saysUTC reports whether a key names UTC as the zone of its value.
func saysUTC(key string) bool {
	if lower := strings.ToLower(key); !strings.Contains(lower, "utc") && !strings.Contains(lower, "gmt") {
		return false
	}
	for name := range strings.FieldsFuncSeq(key, func(r rune) bool { return r == '.' || r == '|' }) {
		words := strings.Split(snakeCase(name), "_")
		for i, word := range words {
			next := ""
			if i+1 < len(words) {
				next = words[i+1]
			}
			switch {
			case next == "plus" || next == "minus" || next != "" && isDigit(next[0]):
			case i == 0 && word == "gmt" && next != "" && next != "date" && next != "time":
				// In Alibaba's convention, gmt_create and gmt_modified hold local time.
			case slices.ContainsFunc(timeWords, func(w string) bool { return word == w+"utc" || word == w+"gmt" || word == "utc"+w }):
				return true
			}
		}
	}
	return false
}
