package config

import (
	"regexp"
	"slices"

	"failover-monitor/internal/vaultclient"
)

// Validate finds every problem that needs no network, and returns the keys that it could not check.
func (s Source) Validate() (unchecked []string, err error) {
	f, err := s.Open()
	if err != nil {
		return nil, err
	}
	config, d := s.decode(f)
	if d.Err() == nil && len(d.InVault) > 0 {
		role, addresses := vaultAccess(config)
		if (len(addresses) == 0 || role.RoleID == "" || role.SecretID == "") && !slices.ContainsFunc(d.Absent, opensVault.MatchString) {
			d.Report(d.InVault[0], noVaultAccess)
		}
	}
	return slices.Sorted(slices.Values(slices.Concat(d.InVault, d.Absent))), d.Err()
}

// opensVault matches the keys that vaultAccess reads.
var opensVault = regexp.MustCompile(`\.(role_id|secret_id|vault|vaults\[\d+\])$`)

const noVaultAccess = "a ${vault:...} reference needs a Vault and an AppRole that do not come from Vault themselves; " +
	"set vaults, role_id and secret_id in [secrets]"

// vaultAccess puts the standby's Vault before the primary's: it is the one expected to survive.
func vaultAccess(c *Config) (role vaultclient.Role, addresses []string) {
	role, addresses = c.Secrets.Role, slices.Clone(c.Secrets.Vaults)
	for _, step := range c.Steps {
		if holder, ok := step.Settings.(interface{ AppRole() vaultclient.Role }); ok && role.RoleID == "" {
			role = holder.AppRole()
		}
	}
	if len(addresses) == 0 {
		for _, name := range []string{c.Standby, c.Primary} {
			if site := c.Sites[name]; site != nil {
				addresses = append(addresses, site.Vault)
			}
		}
	}
	return role, slices.Compact(slices.DeleteFunc(addresses, func(a string) bool { return a == "" }))
}
