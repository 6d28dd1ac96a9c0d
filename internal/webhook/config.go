// Package webhook verifies a provider's webhooks and finds the refs that they
// name. An event is never applied as data, so the order of events and their
// duplicates do not matter.
package webhook

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

// Config is one entry under a source's webhooks.
type Config struct {
	// Verify says how deliveries are signed. Without it the route is guarded
	// like the rest of the API.
	Verify Verify `yaml:"verify"`
	// Status answers a delivery that was accepted. The default is 202; some
	// providers, such as Linear, count any but 200 as a failure.
	Status int `yaml:"status"`
	// Match, Entity, ID, All and Fields are as in Event, for a webhook that
	// concerns one entity. Match also applies to every one of Events.
	Match  Match    `yaml:"match"`
	Entity string   `yaml:"entity"`
	ID     []string `yaml:"id"`
	All    bool     `yaml:"all"`
	Fields []string `yaml:"fields"`
	// Events serve a provider that sends several kinds of event to one URL.
	// Every one that matches applies.
	Events []Event `yaml:"events"`
}

// Event maps a delivery to an invalidation.
type Event struct {
	Match  Match  `yaml:"match"`
	Entity string `yaml:"entity"`
	// ID is the dotted path of the id in the body, or one path for each part
	// of a composite id. A path through an array names many ids.
	ID []string `yaml:"id"`
	// All invalidates every ref of the entity, for events that name none.
	All bool `yaml:"all"`
	// Fields default to all but the static ones.
	Fields []string `yaml:"fields"`
}

// Match selects deliveries. Every header and dotted path named must have one
// of its values. A value that ends in * matches as a prefix.
type Match struct {
	Header map[string][]string `yaml:"header"`
	Body   map[string][]string `yaml:"body"`
}

// Verify describes a signature, or a token that the provider sends as it is.
type Verify struct {
	// Type is github, stripe, standard, hmac or token.
	Type string `yaml:"type" enum:"github,stripe,standard,hmac,token"`
	// Secret holds one secret, or several while one replaces another.
	Secret []string `yaml:"secret"`
	// Tolerance is how far a signed timestamp may be from now. Zero means five
	// minutes.
	Tolerance time.Duration `yaml:"tolerance"`

	// Field is the dotted path of the token in the body, such as
	// value.clientState. It is only for the type token, in place of header.
	Field string `yaml:"field"`
	// Header carries the signature of the type hmac, or the token. The keys
	// after it are only for the type hmac.
	Header string `yaml:"header"`
	// Algorithm is sha256 (the default), sha512 or sha1.
	Algorithm string `yaml:"algorithm"`
	// Encoding is hex or base64. Empty accepts both.
	Encoding string `yaml:"encoding" enum:"hex,base64"`
	// Prefix precedes the signature in the header. Empty accepts none, or the
	// algorithm's name and "=".
	Prefix string `yaml:"prefix"`
	// TimestampHeader carries the time of signing, which Signed must cover.
	TimestampHeader string `yaml:"timestamp_header"`
	// Signed is the signed text, with {body} and {timestamp} in it. It defaults
	// to "{body}", or to "{timestamp}.{body}" with a TimestampHeader.
	Signed string `yaml:"signed"`
}

// Signed reports whether deliveries authenticate themselves.
func (c Config) Signed() bool { return c.Verify.Type != "" }

// Validate returns a *loaders.DefinitionError for the first mistake in the
// webhook of that name, or nil. The error's path starts at "webhooks".
func (c Config) Validate(name string, source *loaders.Source) error {
	problem := c.check(source)
	if problem == nil {
		return nil
	}
	return under(problem, "webhooks", name)
}

func (c Config) check(source *loaders.Source) *loaders.DefinitionError {
	if problem := c.Verify.check(); problem != nil {
		return under(problem, "verify")
	}
	if c.Status != 0 && (c.Status < 200 || c.Status > 299) {
		return mistake("status", "must be from 200 to 299, or the provider takes every delivery for a failure")
	}
	if own := c.own(); len(c.Events) == 0 || own.Entity != "" || len(own.ID)+len(own.Fields) > 0 || own.All {
		if problem := own.check(source); problem != nil {
			return problem
		}
	}
	for i, event := range c.Events {
		if problem := event.check(source); problem != nil {
			return under(problem, "events", strconv.Itoa(i))
		}
	}
	return nil
}

func (c Config) own() Event {
	return Event{Entity: c.Entity, ID: c.ID, All: c.All, Fields: c.Fields}
}

func (e Event) check(source *loaders.Source) *loaders.DefinitionError {
	entity := source.Entity(e.Entity)
	switch {
	case source.Local:
		return &loaders.DefinitionError{Problem: "a local source has no API to load from; remove the webhook"}
	case e.Entity == "":
		return mistake("entity", "name the entity that the webhook is about")
	case entity == nil && source.Discovery == nil:
		names := make([]string, len(source.Entities))
		for i := range source.Entities {
			names[i] = source.Entities[i].Name
		}
		return mistake("entity", "unknown entity %q; the source has %s", e.Entity, strings.Join(names, ", "))
	case e.All && len(e.ID) > 0:
		return mistake("all", "set either id or all, not both")
	case e.All:
		return nil
	case len(e.ID) == 0 || slices.Contains(e.ID, ""):
		return mistake("id", "give the dotted path of the id in the body, such as data.id")
	case entity != nil && len(e.ID) != max(len(entity.Key), 1):
		return mistake("id", "needs one path for each part of the id of %s, which has %d", e.Entity, max(len(entity.Key), 1))
	}
	return nil
}

func (v Verify) check() *loaders.DefinitionError {
	ofHMAC := v.Algorithm + v.Encoding + v.Prefix + v.TimestampHeader + v.Signed
	generic := v.Header+v.Field+ofHMAC != ""
	kind := v.kind()
	switch {
	case kind == "" && !generic && len(v.Secret) == 0:
		return nil
	case kind == "":
		return mistake("type", "say how deliveries are signed: github, stripe, standard, hmac or token")
	case !slices.Contains([]string{"github", "stripe", "standard", "hmac", "token"}, kind):
		return mistake("type", "unknown type %q; use github, stripe, standard, hmac or token", v.Type)
	case len(v.Secret) == 0 || slices.Contains(v.Secret, ""):
		return mistake("secret", "is empty, so anyone could sign; set the secret that the provider shows")
	case v.Tolerance < 0:
		return mistake("tolerance", "must not be negative")
	case kind == "token" && ((v.Header == "") == (v.Field == "") || ofHMAC != ""):
		return mistake("type", "token takes secret and one of header and field, which says where the provider puts it")
	case kind == "token":
		return nil
	case v.Field != "":
		return mistake("field", "is only for the type token")
	case kind == "hmac":
		return v.checkGeneric()
	case generic:
		return mistake("type", "%s fixes the header and the algorithm; remove the other keys or use the type hmac", kind)
	}
	for _, secret := range v.Secret {
		if kind == "standard" && len(standardKey(secret)) == 0 {
			return mistake("secret", "is not base64; a Standard Webhooks secret looks like whsec_MfKQ9r8G...")
		}
	}
	return nil
}

func (v Verify) checkGeneric() *loaders.DefinitionError {
	encoding := strings.ToLower(v.Encoding)
	switch {
	case v.Header == "":
		return mistake("header", "name the header that carries the signature")
	case algorithms[v.algorithm()] == nil:
		return mistake("algorithm", "unknown algorithm %q; use sha256, sha512 or sha1", v.Algorithm)
	case encoding != "" && encoding != "hex" && encoding != "base64":
		return mistake("encoding", "unknown encoding %q; use hex or base64", v.Encoding)
	case strings.Count(v.template(), "{body}") != 1:
		return mistake("signed", "must contain {body} once")
	case strings.Contains(v.template(), "{timestamp}") != (v.TimestampHeader != ""):
		return mistake("signed", "{timestamp} and timestamp_header go together; set both or neither")
	}
	return nil
}

func mistake(key, format string, args ...any) *loaders.DefinitionError {
	return &loaders.DefinitionError{Path: []string{key}, Problem: fmt.Sprintf(format, args...)}
}

func under(problem *loaders.DefinitionError, keys ...string) *loaders.DefinitionError {
	return &loaders.DefinitionError{Path: slices.Concat(keys, problem.Path), Problem: problem.Problem}
}
