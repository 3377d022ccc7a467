// Package vault is the step that checks the new site's Vault. It reports a sealed or
// unusable Vault to a person, and never unseals.
package vault

import (
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/vaultclient"
)

// Settings is the step's table in the configuration. Without a role, only the seal is checked.
type Settings struct {
	vaultclient.Role
}

// AppRole lends the step's role to ${vault:...} references.
func (s *Settings) AppRole() vaultclient.Role { return s.Role }

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems []actions.Problem
	if s.RoleID == "" && s.SecretID != "" {
		problems = append(problems, actions.Problem{Key: "role_id", Text: "missing; role_id and secret_id go together"})
	}
	if s.RoleID != "" && s.SecretID == "" {
		problems = append(problems, actions.Problem{Key: "secret_id", Text: "missing; role_id and secret_id go together"})
	}
	st := step{login: s.RoleID != "", clients: map[string]*vaultclient.Client{}}
	for _, site := range sites {
		err := errors.New("missing; the vault step needs the URL of each site's Vault")
		if site.Vault != "" {
			st.clients[site.Name], err = vaultclient.New(site.Vault, s.Role)
		}
		if err != nil {
			problems = append(problems, actions.Problem{Site: site.Name, Key: "vault", Text: err.Error()})
		}
	}
	return st, problems
}

type step struct {
	login   bool
	clients map[string]*vaultclient.Client
}

func (step) Traits() actions.Traits {
	// Short, because the steps after it wait, and it cannot repair anything.
	return actions.Traits{Role: actions.Check, Timeout: 15 * time.Second}
}

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	found, err := s.Verify(ctx, move)
	if err != nil {
		return actions.Plan{Findings: []actions.Finding{{
			Text: err.Error(), Cure: "The failover would go on, but workloads that need Vault would not start. See runbooks/sealed-vault.md.",
		}}}, ctx.Err()
	}
	return actions.Plan{Facts: []string{found}}, nil
}

func (step) Apply(context.Context, actions.Move) error { return nil }

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	client := s.clients[move.To]
	version, err := client.Usable(ctx)
	if err != nil {
		return "", err
	}
	found := fmt.Sprintf("Vault %s at %s is unsealed", version, client.Address())
	if !s.login {
		return found, nil
	}
	session, err := client.Login(ctx)
	if err != nil {
		return "", err
	}
	session.Close(ctx)
	return found + " and accepts the AppRole login", nil
}
