package config

import (
	"github.com/freshet-sync/freshet/internal/storage"
	"github.com/freshet-sync/freshet/loaders"
)

// Replicate says where a source's change log is exchanged with other sites.
type Replicate struct {
	// URL names the storage: s3://endpoint/bucket/base/, file:///folder/ or
	// memory://name/. Each source needs a base or folder of its own.
	URL string `yaml:"url" shorthand:"true" required:"true"`
	// Schedule is the time between exchanges, a cron expression, or off. The
	// default is 1m, or the source's own schedule if that is shorter or off.
	Schedule scheduleText `yaml:"schedule"`
	// Layout is how this site writes: batching (the default) or basic, which is
	// one file per change. Every site reads both.
	Layout string `yaml:"layout" enum:"batching,basic"`

	// Passphrase encrypts the files with age, at about a second per file.
	Passphrase *string `yaml:"passphrase"`
	// Identity is an age X25519 key (AGE-SECRET-KEY-1...), the fast alternative
	// to a passphrase. Files are read with it and encrypted to it.
	Identity *string `yaml:"identity"`
	// Recipients are the public keys (age1...) of sites with another identity.
	Recipients []string `yaml:"recipients"`

	// Region is the bucket's. The default is the one in the URL, else AWS_REGION,
	// else the bucket is asked.
	Region string `yaml:"region"`
	// AccessKeyID signs requests to S3. The default is AWS_ACCESS_KEY_ID.
	AccessKeyID string `yaml:"access_key_id"`
	// SecretAccessKey goes with access_key_id.
	SecretAccessKey string `yaml:"secret_access_key"`
	// SessionToken goes with temporary credentials.
	SessionToken string `yaml:"session_token"`
	// WebIdentity, in place of keys, assumes the role AWS_ROLE_ARN with the token
	// in AWS_WEB_IDENTITY_TOKEN_FILE, as on EKS.
	WebIdentity bool `yaml:"web_identity"`
	// Insecure uses plain HTTP for S3. The default is true only for loopback.
	Insecure *bool `yaml:"insecure"`
}

// Storage returns the settings of the storage.
func (r *Replicate) Storage() storage.Config {
	return storage.Config{
		URL:             r.URL,
		Passphrase:      orEmpty(r.Passphrase),
		Identity:        orEmpty(r.Identity),
		Recipients:      r.Recipients,
		Region:          r.Region,
		AccessKeyID:     r.AccessKeyID,
		SecretAccessKey: r.SecretAccessKey,
		SessionToken:    r.SessionToken,
		WebIdentity:     r.WebIdentity,
		Insecure:        r.Insecure,
	}
}

// Validate returns a *loaders.DefinitionError for the first mistake in r, or nil.
func (r *Replicate) Validate() error {
	for key, secret := range map[string]*string{"passphrase": r.Passphrase, "identity": r.Identity} {
		if secret != nil && *secret == "" {
			return &loaders.DefinitionError{Path: []string{key}, Problem: "is empty, so the files would not be encrypted; set it, or remove the key"}
		}
	}
	_, err := storage.Open(r.Storage())
	return err
}

func orEmpty(s *string) string {
	if s == nil {
		return ""
	}
	return *s
}
