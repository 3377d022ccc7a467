package config_test

import (
	"testing"

	"failover-monitor/internal/lab/expect"
)

func TestValidateWithoutSecretsStillFindsMistakes(t *testing.T) {
	const top, inVault = `standby = "west"`, "${vault:secret/failover#cloudflare}"
	const vault = top + "\nsecrets = { vaults = [\"http://127.0.0.1:1\"], role_id = \"${ROLE}\", secret_id = \"${file:absent}\" }"
	for name, c := range map[string]struct {
		edits              []string
		unchecked, problem string
	}{
		"a variable":         {unchecked: "steps[2].token"},
		"key files":          {edits: []string{top, top + "\napi = { listen = \"0.0.0.0:8405\", cert_file = \"a.crt\", key_file = \"a.key\" }"}, unchecked: "api.cert_file"},
		"a file in a URL":    {edits: []string{"east.test/postgres", "east.test/postgres?sslmode=verify-full&sslrootcert=absent.pem"}, unchecked: "sites.east.postgres"},
		"Vault":              {edits: []string{top, vault, "${CF_API_TOKEN}", inVault}, unchecked: "secrets.role_id secrets.secret_id steps[2].token"},
		"no way to Vault":    {edits: []string{"${CF_API_TOKEN}", inVault}, problem: "needs a Vault and an AppRole"},
		"a slip":             {edits: []string{"zone_id", "zoneid"}, problem: `did you mean "zone_id"?`},
		"beside a password":  {edits: []string{"east.test/postgres", "east.test/postgres?sslmode=maybe"}, problem: "sslmode"},
		"beside a reference": {edits: []string{"${CF_API_TOKEN}", "${CF_API_TOKEN}${oops:x}"}, problem: "a reference is"},
	} {
		t.Run(name, func(t *testing.T) {
			s := source(t, edit(t, c.edits...), "")
			_, err := s.Validate()
			expect.Has(t, err, "PG_PASSWORD is not set")

			s.WithoutSecrets = true
			unchecked, err := s.Validate()
			if c.problem != "" {
				expect.Has(t, err, c.problem)
				return
			}
			expect.OK(t, err)
			expect.Has(t, unchecked, c.unchecked)
		})
	}
}
