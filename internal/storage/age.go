package storage

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"filippo.io/age"
)

// ErrKey is wrapped by Get's error for a file that the configured key, or the
// lack of one, does not open.
var ErrKey = errors.New("wrong key")

const (
	ageIntro = "age-encryption.org/"
	// maxWorkFactor keeps a file from demanding more than 1 GiB for scrypt.
	maxWorkFactor = 20
)

// keyed encrypts each file on its own. With no keys it passes files through,
// and only recognises encrypted ones.
type keyed struct {
	Storage
	identity   age.Identity
	recipients []age.Recipient
}

func withKeys(backend Storage, c Config) (Storage, error) {
	k := &keyed{Storage: backend}
	switch {
	case c.Passphrase != "" && (c.Identity != "" || len(c.Recipients) > 0):
		return nil, mistake("passphrase", "age takes a passphrase or keys, not both; remove one")
	case c.Passphrase != "":
		return k, k.usePassphrase(c.Passphrase, c.WorkFactor)
	case c.Identity != "":
		return k, k.useKeys(c.Identity, c.Recipients)
	case len(c.Recipients) > 0:
		return nil, mistake("recipients", "also set identity, the key with which this site reads")
	}
	return k, nil
}

func (k *keyed) usePassphrase(passphrase string, workFactor int) error {
	recipient, err := age.NewScryptRecipient(passphrase)
	if err != nil {
		return err
	}
	if workFactor > 0 {
		recipient.SetWorkFactor(workFactor)
	}
	identity, err := age.NewScryptIdentity(passphrase)
	if err != nil {
		return err
	}
	identity.SetMaxWorkFactor(maxWorkFactor)
	k.identity, k.recipients = identity, []age.Recipient{recipient}
	return nil
}

func (k *keyed) useKeys(secret string, others []string) error {
	var identity *age.X25519Identity
	// A whole key file, with its comments, is as good as the key.
	if parsed, err := age.ParseIdentities(strings.NewReader(strings.TrimSpace(secret))); err == nil && len(parsed) == 1 {
		identity, _ = parsed[0].(*age.X25519Identity)
	}
	if identity == nil {
		return mistake("identity", "is not one X25519 key (AGE-SECRET-KEY-1...); make one with age-keygen")
	}
	k.identity, k.recipients = identity, []age.Recipient{identity.Recipient()}
	for i, other := range others {
		recipient, err := age.ParseX25519Recipient(other)
		if err != nil {
			return mistake("recipients", "entry %d is not a public key (age1...); age-keygen -y prints one", i+1)
		}
		k.recipients = append(k.recipients, recipient)
	}
	return nil
}

func (k *keyed) Get(ctx context.Context, path string) (io.ReadCloser, File, error) {
	stored, file, err := k.Storage.Get(ctx, path)
	if err != nil {
		return nil, File{}, err
	}
	plain, err := k.decrypt(bufio.NewReader(stored))
	if err != nil {
		_ = stored.Close()
		return nil, File{}, err
	}
	return struct {
		io.Reader
		io.Closer
	}{plain, stored}, file, nil
}

func (k *keyed) decrypt(stored *bufio.Reader) (io.Reader, error) {
	intro, err := stored.Peek(len(ageIntro))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	switch encrypted := string(intro) == ageIntro; {
	case k.identity == nil && encrypted:
		return nil, fmt.Errorf("%w: the file is encrypted; set replicate.passphrase or replicate.identity", ErrKey)
	case k.identity == nil:
		return stored, nil
	case !strings.HasPrefix(ageIntro, string(intro)):
		return nil, fmt.Errorf("%w: the file is not encrypted, but this site has a key; give all sites the same setting", ErrKey)
	}
	plain, err := age.Decrypt(stored, k.identity)
	if _, ok := errors.AsType[*age.NoIdentityMatchError](err); ok {
		return nil, fmt.Errorf("%w: this site's passphrase or identity does not decrypt the file", ErrKey)
	} else if err != nil {
		return nil, fmt.Errorf("cannot decrypt the file, which is truncated or damaged: %w", err)
	}
	return plain, nil
}

func (k *keyed) Put(ctx context.Context, path string, write func(io.Writer) error) (File, error) {
	if k.identity == nil {
		return k.Storage.Put(ctx, path, write)
	}
	return k.Storage.Put(ctx, path, func(stored io.Writer) error {
		plain, err := age.Encrypt(stored, k.recipients...)
		if err != nil {
			return err
		}
		if err := write(plain); err != nil {
			return err
		}
		return plain.Close()
	})
}
