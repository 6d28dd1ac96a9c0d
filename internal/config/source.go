package config

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/freshet-sync/freshet/internal/webhook"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/meadow"
	"github.com/freshet-sync/freshet/loaders/offlinesync"
	"github.com/freshet-sync/freshet/loaders/rest"
)

// sourceType holds the keys that one type of source has for itself.
type sourceType interface {
	Source(name string) (loaders.Source, error)
}

const defaultType = "rest"

// sourceTypes makes an empty definition for each value of a source's "type".
var sourceTypes = map[string]func() sourceType{
	"local":        func() sourceType { return new(local) },
	"rest":         func() sourceType { return new(rest.Config) },
	"meadow":       func() sourceType { return new(meadow.Config) },
	"offline_sync": func() sourceType { return new(offlinesync.Config) },
}

// shared holds the keys that every type of source has.
type shared struct {
	// Type is the kind of API. The default is rest.
	Type string `yaml:"type"`
	// Schedule is an interval such as 5m, a cron expression, or off. The default is 5m.
	Schedule scheduleText `yaml:"schedule"`
	// Mode is the mode of syncs that name none. Unset, they load what is stale.
	Mode loaders.Mode `yaml:"mode" enum:"initial,ongoing,full"`
	// FullResync is the longest time between two full scans of an incremental
	// list. The default is 7d.
	FullResync time.Duration `yaml:"full_resync"`
	// RateLimit is the most requests of the whole fleet, as in 50/s, 5000/h or 100/10s.
	RateLimit rate `yaml:"rate_limit"`
	// MaxConcurrency is the most requests in flight in the whole fleet.
	MaxConcurrency int `yaml:"max_concurrency"`
	// Retry says how often a failed request is made again.
	Retry retry `yaml:"retry"`
	// Webhooks turn a provider's events into invalidations, by name.
	Webhooks map[string]webhook.Config `yaml:"webhooks"`
	// Replicate exchanges the source's change log with other sites.
	Replicate *Replicate `yaml:"replicate"`
	// Verify compares the mirror with the source on a schedule.
	Verify Verify `yaml:"verify"`
}

type retry struct {
	// MaxAttempts counts the first attempt too. The default is 5.
	MaxAttempts int `yaml:"max_attempts"`
	// MinBackoff is the first wait. The default is 1s.
	MinBackoff time.Duration `yaml:"min_backoff"`
	// MaxBackoff is the longest wait. The default is 2m.
	MaxBackoff time.Duration `yaml:"max_backoff"`
}

func (d *decoder) source(n *node) Source {
	before := len(d.errs)
	if !n.null() && n.kind != yaml.MappingNode {
		d.entries(n)
		return Source{}
	}
	definition := d.sourceType(n)
	if definition == nil {
		return Source{}
	}
	var keys shared
	d.decodeStruct(n, reflect.ValueOf(&keys).Elem(), reflect.ValueOf(definition).Elem())
	if len(d.errs) > before {
		return Source{}
	}
	connector, err := definition.Source(n.key)
	if err != nil {
		d.failDefinition(n, err)
		return Source{}
	}
	connector.Schedule = cmp.Or(string(keys.Schedule), connector.Schedule)
	connector.Mode = cmp.Or(keys.Mode, connector.Mode)
	connector.FullResync = cmp.Or(keys.FullResync, connector.FullResync)
	connector.RateLimit = cmp.Or(loaders.Rate(keys.RateLimit), connector.RateLimit)
	connector.MaxConcurrency = cmp.Or(keys.MaxConcurrency, connector.MaxConcurrency)
	connector.Retry = cmp.Or(loaders.Retry(keys.Retry), connector.Retry)
	source := Source{Source: connector, Webhooks: keys.Webhooks, Replicate: keys.Replicate, Verify: keys.Verify}
	if err := source.Validate(); err != nil {
		d.failDefinition(n, err)
		return Source{}
	}
	if source.Local && source.Verify != (Verify{}) {
		d.failDefinition(n, &loaders.DefinitionError{Path: []string{"verify"}, Problem: "a local source has nothing to be compared with; remove the key"})
	}
	for _, name := range slices.Sorted(maps.Keys(source.Webhooks)) {
		if err := source.Webhooks[name].Validate(name, &source.Source); err != nil {
			d.failDefinition(n, err)
		}
	}
	return source
}

// sourceType returns an empty definition of n's type, or nil after reporting it.
func (d *decoder) sourceType(n *node) sourceType {
	name, at := defaultType, n
	if given := n.child("type"); !given.null() {
		var ok bool
		if name, ok = d.text(given); !ok {
			return nil
		}
		at = given
	}
	if name = d.word(at, name, slices.Sorted(maps.Keys(sourceTypes))); name == "" {
		return nil
	}
	return sourceTypes[name]()
}
