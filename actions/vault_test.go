package actions_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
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

func TestVaultNodes(t *testing.T) {
	for node, want := range map[standin.VaultNode]string{{CutOff: true}: "cut-off", {Removed: true}: "removed", {Standby: true}: "", {Redacted: true}: ""} {
		service := standin.NewVault("role", "secret")
		service.SetNode(node)
		b := benchFor(t, &vault.Settings{}, actions.Site{Vault: serve(t, standin.NewVault("", ""))}, actions.Site{Vault: serve(t, service)})
		plan := b.plan(t, checkWest)
		expect.Equal(t, strings.Join(causes(t, plan), " "), want)
		_, err := b.attemptOnce(t)
		expect.Equal(t, err != nil, want != "")
		if want == "" {
			expect.Has(t, plan.Unproven, "role_id")
		}
	}
}

func TestVaultOutwaitsAnElection(t *testing.T) {
	service, b := vaultAt(t, "secret")
	service.SetNode(standin.VaultNode{CutOff: true})
	b.Journal = onProgress{b, func(string) { service.SetNode(standin.VaultNode{}) }}
	expect.Equal(t, statuses(b.run(t)), "complete: done")
}

func TestAnotherServerIsNotTakenForAVault(t *testing.T) {
	site := actions.Site{Vault: serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte(`{"version": "3"}`)) }))}
	expect.Has(t, benchFor(t, &vault.Settings{}, site, site).plan(t, toWest).Findings, "not a Vault's health")
}

func TestOneVaultForBothSitesIsAWarning(t *testing.T) {
	service := standin.NewVault("role", "secret")
	site := actions.Site{Vault: serve(t, service)}
	for _, east := range []actions.Site{site, {Vault: serve(t, service)}} {
		b := benchFor(t, &vault.Settings{}, east, site)
		expect.Equal(t, causes(t, b.plan(t, checkWest)), []string{"one-vault?"})
		expect.Equal(t, statuses(b.run(t)), "complete: done")
	}

	// Only a check looks at the site that we leave.
	east := standin.NewVault("role", "secret")
	east.Seal(true)
	b := benchFor(t, &vault.Settings{}, actions.Site{Vault: serve(t, east)}, site)
	b.plan(t, toWest)
	b.run(t)
	expect.Equal(t, east.Count(""), 0)
	expect.Has(t, b.plan(t, checkWest).Unproven, "its own Vault")
}

func TestVaultUsesARenewedAuthority(t *testing.T) {
	server := httptest.NewUnstartedServer(standin.NewVault("role", "secret"))
	files, renew := renewable(t, server, false)
	site := actions.Site{Vault: server.URL}
	b := benchFor(t, &vault.Settings{Role: vaultclient.Role{CAFile: files.CertFile}}, site, site)
	expect.Equal(t, b.plan(t, toWest).Findings, nil)
	renew()
	expect.Equal(t, b.plan(t, toWest).Findings, nil)
}

// The commands run in a shell whose vault prints what it is asked. The stand-ins are then asked the same.
func TestTheVaultGrantGivesOneLoginForBothSites(t *testing.T) {
	grant, err := os.ReadFile("../grants/vault.hcl")
	expect.OK(t, err)
	script := `vault() { input=$(cat); echo "$VAULT_ADDR $*" | sed "s/=-\$/=$input/"; }` + "\n"
	for _, line := range regexp.MustCompile(`(?m)^#   (.*\n)`).FindAllSubmatch(grant, -1) {
		script += string(line[1])
	}
	shell := exec.CommandContext(t.Context(), "sh", "-ec", script)
	shell.Env = []string{"PATH=" + os.Getenv("PATH")}
	output, err := shell.Output()
	expect.OK(t, err)

	vaults, printed := map[string]*standin.Vault{}, map[string]string{}
	for line := range strings.Lines(string(output)) {
		words, values := strings.Fields(line), map[string]string{}
		for _, word := range words {
			key, value, _ := strings.Cut(word, "=")
			values[key], printed[key] = value, value
		}
		if len(words) > 2 && words[1] == "write" {
			if vaults[words[0]] == nil {
				vaults[words[0]] = standin.NewVault("", "")
			}
			vaults[words[0]].Configure(words[2], values)
		}
	}
	expect.Equal(t, len(vaults), 2)
	settings := &vault.Settings{Role: vaultclient.Role{RoleID: printed["VAULT_ROLE_ID"], SecretID: printed["VAULT_SECRET_ID"], Mount: "approle"}}
	for _, service := range vaults {
		site := actions.Site{Vault: serve(t, service)}
		expect.Has(t, benchFor(t, settings, site, site).run(t).Steps[0], "accepts the AppRole login")
	}
}
