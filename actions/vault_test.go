package actions_test

import (
	"testing"

	"failover-monitor/actions"
	"failover-monitor/actions/vault"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/vaultclient"
)

func vaultAt(t *testing.T, secretID string) (*standin.Vault, *bench) {
	service := standin.NewVault("role", "secret")
	settings := &vault.Settings{Role: vaultclient.Role{RoleID: "role", SecretID: secretID, Mount: "approle"}}
	return service, benchFor(t, settings, actions.Site{Vault: "http://127.0.0.1:1"}, actions.Site{Vault: serve(t, service)})
}

func TestVault(t *testing.T) {
	// None of these may send the client elsewhere.
	t.Setenv("VAULT_ADDR", "http://127.0.0.1:1")
	t.Setenv("VAULT_AGENT_ADDR", "http://127.0.0.1:1")
	service, b := vaultAt(t, "secret")
	expect.Has(t, b.run(t).Steps[0], "Status:done", "accepts the AppRole login")
	expect.Equal(t, service.Tokens(), 0)

	service.Seal(true)
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "is sealed; a person must unseal it")
	expect.Equal(t, service.Count("unseal"), 0)
}

func TestVaultIsNotLockedOutByRejectedCredentials(t *testing.T) {
	service, b := vaultAt(t, "wrong")
	for range 6 {
		expect.Has(t, b.run(t).Steps[0], "Status:failed", "invalid role or secret ID")
	}
	expect.Equal(t, service.Count("login"), 1)
}

func TestVaultFaults(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"health", "login"} {
		underFaults(t, []string{path}, func(t *testing.T) (*standin.Service, *bench, func()) {
			service, b := vaultAt(t, "secret")
			return &service.Service, b, func() { expect.Equal(t, service.Count(path), 2) }
		})
	}
}
