// Package config reads freshet.yaml, the FRESHET_* variables and the flags,
// and compiles each source to the contracts of package loaders.
package config

import (
	"time"

	"github.com/freshet-sync/freshet/internal/schedule"
	"github.com/freshet-sync/freshet/internal/webhook"
	"github.com/freshet-sync/freshet/loaders"
)

// Config is everything that one process is told.
type Config struct {
	Settings
	// File is the path of the file that was read; empty if there was none.
	File string
	// Sources are in the order of the file.
	Sources []Source
}

// Settings are the values that a flag, a FRESHET_* variable or a top-level key
// can set, in that order of precedence.
type Settings struct {
	// DatabaseURL names the PostgreSQL database of the mirror. Unset, Freshet
	// runs a private server under data_dir.
	DatabaseURL string `yaml:"database_url"`
	// RedisURL names the Redis that delivers tasks. Unset, Freshet runs a
	// private server under data_dir.
	RedisURL string `yaml:"redis_url"`
	// DataDir is the folder of the private servers.
	DataDir string `yaml:"data_dir"`
	// Listen is the address of the API, dashboard, metrics and probes.
	Listen string `yaml:"listen"`
	// ListenSet says that Listen was given. A worker listens only then.
	ListenSet bool `yaml:"-"`
	// APIToken is the bearer token of the API. It is required beyond loopback.
	APIToken string `yaml:"api_token"`
	// Namespace starts the names of this installation's queues and keys in Redis.
	Namespace string `yaml:"namespace"`
	// Concurrency is the most source requests in flight per worker.
	Concurrency int `yaml:"concurrency"`
	// ShutdownGrace is how long a stopping worker may finish its tasks before
	// it hands them back.
	ShutdownGrace time.Duration `yaml:"shutdown_grace"`
	// RunRetention is how long finished runs are kept.
	RunRetention time.Duration `yaml:"run_retention"`
	// ChangeRetention is how long entries of the change log are kept.
	ChangeRetention time.Duration `yaml:"change_retention"`
	// LogLevel is debug, info, warn or error.
	LogLevel string `yaml:"log_level" enum:"debug,info,warn,error"`
	// LogFormat is text or json.
	LogFormat string `yaml:"log_format" enum:"text,json"`
}

// Defaults returns the settings that hold when nothing is set.
func Defaults() Settings {
	return Settings{
		DataDir:         ".freshet",
		Listen:          "127.0.0.1:8080",
		Namespace:       "freshet",
		Concurrency:     16,
		ShutdownGrace:   25 * time.Second,
		RunRetention:    7 * day,
		ChangeRetention: 7 * day,
		LogLevel:        "info",
		LogFormat:       "text",
	}
}

const day = 24 * time.Hour

// Source is a connector with what the configuration attaches to it.
type Source struct {
	loaders.Source
	// Webhooks are by name.
	Webhooks map[string]webhook.Config
	// Replicate is nil for a source that is not replicated.
	Replicate *Replicate
	Verify    Verify
}

// Source returns the source of that name, or nil.
func (c *Config) Source(name string) *Source {
	for i := range c.Sources {
		if c.Sources[i].Name == name {
			return &c.Sources[i]
		}
	}
	return nil
}

// Add checks sources that are defined in Go and appends them.
func (c *Config) Add(sources ...Source) error {
	for _, source := range sources {
		origin := "the Go source " + source.Name
		if c.Source(source.Name) != nil {
			return &Error{Origin: origin, Problem: "another source has that name; rename one"}
		}
		if _, err := schedule.Parse(source.Schedule); err != nil {
			return &Error{Origin: origin, Path: []string{"schedule"}, Problem: err.Error()}
		}
		if err := source.Validate(); err != nil {
			return &Error{Origin: origin, Problem: err.Error()}
		}
		c.Sources = append(c.Sources, source)
	}
	return nil
}
