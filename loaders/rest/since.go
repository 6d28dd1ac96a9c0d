package rest

import (
	"time"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// timeFormats holds a sample of each named format.
var timeFormats = map[string]string{
	"rfc3339":    `"2006-01-02T15:04:05Z"`,
	"rfc3339_ms": `"2006-01-02T15:04:05.000Z"`,
	"datetime":   `"2006-01-02 15:04:05"`,
	"date":       `"2006-01-02"`,
	"epoch":      `1136214245`,
	"epoch_ms":   `1136214245000`,
}

// westernmost is the zone whose clocks are the furthest behind.
var westernmost = time.FixedZone("", -12*60*60)

// sinceValue spells a pass's bound in the named format, or else as the source
// spells field. The source must never take it for a later time than is meant.
// A pass that is not incremental gets the start of 1970.
func sinceValue(format string, since *loaders.Since, zone *time.Location, field string) value {
	if since == nil {
		since, zone = &loaders.Since{Time: time.Unix(0, 0)}, nil
	}
	raw := string(since.Raw)
	own, readable := column.SpellingOf(raw)
	spelling, named := column.SpellingOf(timeFormats[format])
	if !named {
		if spelling = own.ForBound(); !readable {
			spelling, _ = column.SpellingOf(timeFormats["rfc3339"])
		}
	}

	at, inUTC := since.Time.UTC(), readable && !own.HasZone() && !column.Zoneless(raw, field)
	if readable && !own.HasClock() && !own.HasZone() && !inUTC && zone != nil {
		// A date was read as midnight in UTC, but the day began in the source's zone.
		day, _ := column.Time(raw)
		if local := column.Local(at, zone); at.Equal(day) || local.Before(at) {
			at = local
		}
	}
	switch {
	case spelling.HasZone():
	case inUTC && zone == nil:
		// WordPress gives modified_gmt, and yet reads a bound on its own clock.
		at = wallClock(at, westernmost)
	case inUTC:
		at = earlier(at, wallClock(at, zone))
	case zone != nil:
		at = wallClock(at, zone)
	}
	bound := gjson.Parse(spelling.Format(at))
	if bound.Type == gjson.Number && at.Unix() < 0 {
		bound = gjson.Parse("0")
	}
	return value{texts: []string{scalarText(bound)}, number: bound.Type == gjson.Number}
}

// json returns a single value as JSON text.
func (v value) json() string {
	if v.number {
		return v.texts[0]
	}
	return string(quote(v.texts[0]))
}
