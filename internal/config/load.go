package config

import (
	"context"
	"errors"
	"reflect"

	"failover-monitor/actions"
	"failover-monitor/internal/tomlfile"
	"failover-monitor/internal/vaultclient"
)

// Source says what to load.
type Source struct {
	tomlfile.Source
	Kinds Kinds
}

// Load reads and validates the configuration, and fetches its secrets.
//
// With a *tomlfile.Error or a *VaultError it also returns what it could read, in which the
// values that are faulty or still in Vault are empty. That is nil if the file would not parse.
func (s Source) Load(ctx context.Context) (*Config, error) {
	f, err := s.Open()
	if err != nil {
		return nil, err
	}
	config, d := s.decode(f)
	if d.Err() != nil || len(d.InVault) == 0 {
		return config, d.Err()
	}
	session, err := login(ctx, config, d)
	if d.Err() != nil {
		return config, d.Err()
	}
	if err != nil {
		return config, &VaultError{s.Scrubber.Clean(err.Error()), errors.Is(err, vaultclient.ErrRejected)}
	}
	defer session.Close(ctx)
	reader := secretReader{session: session}
	f.UseVault(func(mount, path, key string) (string, error) { return reader.read(ctx, mount, path, key) })
	full, d := s.decode(f)
	if reader.unavailable != nil {
		return config, &VaultError{cause: s.Scrubber.Clean(reader.unavailable.Error())}
	}
	return full, d.Err()
}

// LoadOffline is Load without the values that are in Vault.
func (s Source) LoadOffline() (*Config, error) {
	f, err := s.Open()
	if err != nil {
		return nil, err
	}
	config, d := s.decode(f)
	return config, d.Err()
}

// decoder adds the monitor's checks to the loader's.
type decoder struct{ *tomlfile.Decoder }

func (s Source) decode(f *tomlfile.File) (*Config, *decoder) {
	kinds, config := tomlfile.Kinds{}, &Config{}
	for name, settings := range s.Kinds {
		kinds[name] = func() reflect.Value { return reflect.ValueOf(settings()) }
	}
	d := &decoder{tomlfile.Decode(f, config, kinds)}
	config.anchorDatabases(d.Dir())
	d.validate(config)
	config.Stale = d.Stale()
	return config, d
}

// KindName implements tomlfile.Kinded.
func (s *Step) KindName() string { return s.Kind }

// Take implements tomlfile.Kinded.
func (s *Step) Take(settings reflect.Value) {
	s.Settings, _ = reflect.TypeAssert[actions.Settings](settings)
}
