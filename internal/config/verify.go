package config

import "github.com/freshet-sync/freshet/loaders"

// Verify says when and how a source's mirror is compared with it.
type Verify struct {
	// Schedule is an interval such as 1d, a cron expression, or off, which is the default.
	Schedule scheduleText `yaml:"schedule"`
	// Sample is how many records of each entity are asked for, also by a
	// command that names no number. The default is 200.
	Sample *int `yaml:"sample"`
}

// Validate returns a *loaders.DefinitionError for the first mistake in v, or nil.
func (v *Verify) Validate() error {
	if v.Sample != nil && *v.Sample < 1 {
		return &loaders.DefinitionError{Path: []string{"sample"}, Problem: "would compare no record; give at least 1, or remove the key"}
	}
	return nil
}
