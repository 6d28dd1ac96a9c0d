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
