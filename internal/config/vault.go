package config

import (
	"context"
	"errors"
	"time"

	"failover-monitor/internal/remote"
	"failover-monitor/internal/vaultclient"
)

// loginTimeout bounds the attempt on one Vault, which may be at the lost site.
const loginTimeout = 9 * time.Second

// VaultError means that the configuration is valid so far and no Vault would give its secrets.
type VaultError struct {
	cause string
	// Rejected is true if a Vault refused the credentials. Trying again soon would lock the role out.
	Rejected bool
}

func (e *VaultError) Error() string { return "cannot read the ${vault:...} secrets: " + e.cause }

// login tries each Vault in turn.
func login(ctx context.Context, c *Config, d *decoder) (vaultclient.Session, error) {
	role, addresses := vaultAccess(c)
	if len(addresses) == 0 || role.RoleID == "" || role.SecretID == "" {
		d.Report(d.InVault[0], noVaultAccess)
		return vaultclient.Session{}, errors.New("no way to reach Vault")
	}
	var errs []error
	for _, address := range addresses {
		client, err := vaultclient.New(address, role)
		if err == nil {
			ctx, cancel := context.WithTimeout(ctx, loginTimeout)
			var session vaultclient.Session
			session, err = client.Login(ctx)
			if cancel(); err == nil {
				return session, nil
			}
		}
		errs = append(errs, err)
	}
	return vaultclient.Session{}, errors.Join(errs...)
}

// secretReader tells a wrong reference, which is a problem of its key, from a Vault that stops answering.
type secretReader struct {
	session     vaultclient.Session
	unavailable error
}

func (r *secretReader) read(ctx context.Context, mount, path, key string) (string, error) {
	if r.unavailable != nil {
		return "", r.unavailable
	}
	value, err := r.session.Read(ctx, mount, path, key)
	if err != nil && !remote.Refused(err) {
		r.unavailable = err
	}
	return value, err
}
