package rest

import (
	"time"
	_ "time/tzdata" // the image has no zone files
)

// zone returns the source's time zone, or nil if it names none.
func (c Config) zone() (*time.Location, error) {
	if c.Timezone == "" {
		return nil, nil
	}
	zone, err := time.LoadLocation(c.Timezone)
	if err != nil || zone == time.Local {
		return nil, place{"timezone"}.errorf("unknown time zone %q; use a name such as America/New_York, or UTC", c.Timezone)
	}
	return zone, nil
}

// wallClock returns, as a time in UTC, a reading of the zone's clocks that a
// source cannot take for later than t. Within an hour that occurs twice, edits
// after t may bear any reading of that hour, so it is the last one before it.
func wallClock(t time.Time, zone *time.Location) time.Time {
	reading := func(t time.Time) time.Time {
		_, offset := t.In(zone).Zone()
		return t.UTC().Add(time.Duration(offset) * time.Second)
	}
	wall := reading(t)
	began, ends := t.In(zone).ZoneBounds()
	if !ends.IsZero() && !reading(ends).After(wall) {
		return reading(ends).Add(-time.Second)
	}
	if !began.IsZero() && !reading(began.Add(-time.Nanosecond)).Before(wall) {
		return reading(began).Add(-time.Second)
	}
	return wall
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
