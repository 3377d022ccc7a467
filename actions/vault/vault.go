// Package vault is the step that checks the new site's Vault. It reports a sealed or
// unusable Vault to a person, and never unseals.
package vault

import (
	"context"
	"errors"
	"fmt"
	"strings"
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
	server, found, err := s.look(ctx, move.To)
	if err != nil {
		return actions.Plan{Findings: []actions.Finding{{
			Cause: cause(err), Text: err.Error(), Cure: "The failover would go on, but workloads that need Vault would not start. See runbooks/sealed-vault.md.",
		}}}, ctx.Err()
	}
	plan := actions.Plan{Facts: []string{found}, Unproven: []string{"that the workloads' own logins and secrets are in the Vault at " + move.To}}
	if !s.login {
		plan.Unproven = append(plan.Unproven, "that it serves a request (a login needs role_id and secret_id)")
	}
	if move.Survey {
		s.compare(ctx, &plan, move, server)
	}
	return plan, nil
}

func cause(err error) string {
	if unusable, ok := errors.AsType[*vaultclient.Unusable](err); ok {
		return unusable.State
	}
	if errors.Is(err, vaultclient.ErrRejected) {
		return "rejected"
	}
	return "unreachable"
}

// compare finds one Vault written for both sites. That is only a warning: it may run
// outside both or across them, and a Vault restored from the other's snapshot has its ID.
func (s step) compare(ctx context.Context, plan *actions.Plan, move actions.Move, to vaultclient.Server) {
	from, err := s.clients[move.From].Usable(ctx)
	if err == nil && (from.Cluster == "" || to.Cluster == "") {
		err = errors.New("one does not give its cluster ID")
	}
	switch {
	case s.clients[move.From].Address() == s.clients[move.To].Address(), err == nil && from.Cluster == to.Cluster:
		plan.Findings = append(plan.Findings, actions.Finding{
			Warning: true, Cause: "one-vault", Text: fmt.Sprintf("the vault addresses of %s and %s lead to one Vault cluster, or to copies of one", move.From, move.To),
			Cure: fmt.Sprintf("Give %s the address of its own Vault, unless this one outlives the loss of %s.", move.To, move.From),
		})
	case err != nil:
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("that each site has its own Vault (%s)", err))
	}
}

func (step) Apply(context.Context, actions.Move) error { return nil }

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	_, found, err := s.look(ctx, move.To)
	return found, err
}

func (s step) look(ctx context.Context, site string) (server vaultclient.Server, found string, err error) {
	client := s.clients[site]
	if server, err = client.Usable(ctx); err != nil {
		return server, "", err
	}
	found = fmt.Sprintf("%s at %s is unsealed", strings.TrimSpace("Vault "+server.Version), client.Address())
	if !s.login {
		return server, found, nil
	}
	session, err := client.Login(ctx)
	if err != nil {
		return server, "", err
	}
	session.Close(ctx)
	return server, found + " and accepts the AppRole login", nil
}
