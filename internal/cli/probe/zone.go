package probe

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/column"
)

// commonZones has one populous zone for each set of rules.
var commonZones = []string{
	"UTC", "Europe/London", "Europe/Berlin", "Africa/Lagos", "Europe/Athens", "Africa/Johannesburg", "Africa/Cairo", "Asia/Jerusalem",
	"Europe/Moscow", "Asia/Tehran", "Asia/Dubai", "Asia/Kabul", "Asia/Karachi", "Asia/Kolkata", "Asia/Kathmandu", "Asia/Dhaka", "Asia/Yangon",
	"Asia/Jakarta", "Asia/Shanghai", "Asia/Tokyo", "Australia/Adelaide", "Australia/Darwin", "Australia/Sydney", "Australia/Brisbane",
	"Pacific/Noumea", "Pacific/Auckland", "Pacific/Fiji", "Pacific/Honolulu", "America/Anchorage", "America/Los_Angeles", "America/Denver",
	"America/Phoenix", "America/New_York", "America/Chicago", "America/Mexico_City", "America/Bogota", "America/Halifax", "America/Caracas",
	"America/Santiago", "America/St_Johns", "America/Sao_Paulo", "Atlantic/Azores",
}

// sighting is the offset that the source's clocks had at some time.
type sighting struct {
	at     time.Time
	offset time.Duration
}

// clocks is what the records show of the zone of their times.
type clocks struct {
	local, twin string // a field without a zone, and one that has the same time with one
	sightings   []sighting
	named       []string // the zones that the answer names
}

var (
	zoneKey   = regexp.MustCompile(`(timezone(name|id|string)?|^tz(id|name)?)$`)
	zoneWords = regexp.MustCompile(`^(utc|gmt|local)|(utc|gmt|local|epoch|unix|iso|time|stamp|ts|ms|at)+$`)
)

// stem returns what the names of twins such as date and date_gmt share.
func stem(path string) string { return zoneWords.ReplaceAllString(fold(path), "") }

// findZone notices times without a zone. An offset is not a zone, so it sets
// timezone only where the times leave one, and otherwise says what would fit.
func (p *prober) findZone() {
	c := readClocks(p.first)
	if c.local == "" {
		return
	}
	r, fitting := p.result, c.fitting(c.named)
	if len(c.named) != 1 || len(fitting) == 0 {
		fitting = c.fitting(commonZones)
	} else if len(c.sightings) > 0 {
		r.Timezone = fitting[0]
		return
	}
	r.timezoneGuess = "UTC"
	switch offsets := c.offsets(); {
	case len(offsets) == 0:
		if len(fitting) == 1 {
			r.timezoneGuess = fitting[0]
		}
		p.doubt("The times in %s name no zone, and are read as UTC. If the API means another, set timezone.", c.local)
	case len(fitting) == 0:
		p.doubt("The times in %s name no zone, and are read as UTC, but %s shows them to be at %s. Set timezone if they are all in one zone.",
			c.local, c.twin, strings.Join(offsets, " and "))
	case slices.Equal(fitting, []string{"UTC"}):
		r.Timezone = "UTC"
	case len(fitting) == 1 && len(offsets) > 1:
		r.Timezone = fitting[0]
		p.doubt("The times in %s name no zone, and %s shows them to be at %s. Freshet set timezone to %s, whose clocks change on the same days; check that it is the API's.",
			c.local, c.twin, strings.Join(offsets, " and "), r.Timezone)
	default:
		r.timezoneGuess = fitting[0]
		p.doubt("The times in %s name no zone, and are read as UTC until you set timezone. By %s, those seen are at %s, which fits %s; an offset does not tell when the clocks change.",
			c.local, c.twin, strings.Join(offsets, " and "), strings.Join(fitting, " or "))
	}
}

func readClocks(first *page) clocks {
	var c clocks
	c.readNames(places(first.body, 2))
	for _, record := range first.records[:min(len(first.records), mostSampled)] {
		values := places(record, 2)
		c.readNames(values)
		for _, local := range values {
			if s, ok := column.SpellingOf(local.value.Raw); ok && s.HasClock() && column.Zoneless(local.value.Raw, local.path) {
				c.readTwins(local, values)
			}
		}
	}
	return c
}

func (c *clocks) readNames(values []place) {
	for _, at := range values {
		if name := at.value.Str; strings.Contains(name, "/") && zoneKey.MatchString(fold(at.key)) && !slices.Contains(c.named, name) {
			c.named = append(c.named, name)
		}
	}
}

func (c *clocks) readTwins(local place, values []place) {
	if c.local == "" {
		c.local = local.path
	}
	wall, _ := column.Time(local.value.Raw)
	for _, twin := range values {
		at, ok := column.Time(twin.value.Raw)
		if !ok || column.Zoneless(twin.value.Raw, twin.path) || stem(twin.path) != stem(local.path) {
			continue
		}
		offset := wall.Sub(at).Round(15 * time.Minute)
		if (wall.Sub(at)-offset).Abs() < time.Minute && offset.Abs() <= 14*time.Hour {
			if c.sightings = append(c.sightings, sighting{at, offset}); c.twin == "" {
				c.local, c.twin = local.path, twin.path
			}
		}
	}
}

// fitting returns those of the zones that had every offset that was seen.
func (c *clocks) fitting(zones []string) []string {
	return slices.DeleteFunc(slices.Clone(zones), func(name string) bool {
		zone, err := time.LoadLocation(name)
		return err != nil || slices.ContainsFunc(c.sightings, func(s sighting) bool {
			_, seconds := s.at.In(zone).Zone()
			return time.Duration(seconds)*time.Second != s.offset
		})
	})
}

func (c *clocks) offsets() []string {
	var offsets []string
	for _, s := range c.sightings {
		offsets = append(offsets, "UTC"+s.at.In(time.FixedZone("", int(s.offset.Seconds()))).Format("-07:00"))
	}
	slices.Sort(offsets)
	return slices.Compact(offsets)
}
