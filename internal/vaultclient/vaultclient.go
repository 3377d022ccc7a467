// Package vaultclient talks to one Vault server with an AppRole. It never unseals.
package vaultclient

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/vault/api"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/tlsfiles"
)

// ErrRejected is in the error of a login that Vault refused.
var ErrRejected = errors.New("rejects the AppRole login")

// Lockout is a little longer than Vault remembers a failed login. Five within that
// time would lock the role out, for its other users too.
const Lockout = 16 * time.Minute

// Role is how to log in.
type Role struct {
	RoleID    string `toml:"role_id" is:"secret,word"`
	SecretID  string `toml:"secret_id" is:"secret,word"`
	Mount     string `toml:"mount" default:"approle"`
	Namespace string `toml:"namespace"`
	CAFile    string `toml:"ca_file" is:"path"`
}

// Client is one server and one role.
type Client struct {
	api  *api.Client
	role Role

	mu         sync.Mutex
	rejection  error
	rejectedAt time.Time
}

// New returns a client that no VAULT_* variable can redirect or weaken.
func New(address string, role Role) (*Client, error) {
	files, err := tlsfiles.NewClient(role.CAFile, "", "")
	if err != nil {
		return nil, err
	}
	client, err := api.NewClient(&api.Config{Address: address, HttpClient: remote.Client(files.Transport(remote.Transport())), MaxRetries: 0})
	if err != nil {
		return nil, fmt.Errorf("%w; correct or unset the VAULT_* variable", err)
	}
	client.ClearToken()
	client.SetHeaders(http.Header{api.RequestHeaderName: {"true"}})
	return &Client{api: client, role: role}, nil
}

// Address is the server's URL.
func (c *Client) Address() string { return c.api.Address() }

// Server is what a Vault says it is.
type Server struct {
	// Version is empty if the listener hides it.
	Version string
	// Cluster is the same for all nodes of one Vault.
	Cluster string
}

// Unusable is the error of a Vault that answers, and cannot serve requests.
type Unusable struct {
	// State is a word for why.
	State string
	text  string
}

func (u *Unusable) Error() string { return u.text }

// Usable describes the server, or fails if it cannot serve requests. What only a person can cure is a permanent failure.
func (c *Client) Usable(ctx context.Context) (Server, error) {
	health, err := remote.Call(ctx, c.api.Sys().HealthWithContext)
	unusable := func(state, text string) error { return &Unusable{state, "Vault at " + c.Address() + " " + text} }
	switch {
	case err != nil:
		err = fmt.Errorf("Vault at %s: %w", c.Address(), short(err))
	case !health.Initialized && !health.Sealed: // A Vault is sealed until it is initialised.
		err = fmt.Errorf("the answer from %s is not a Vault's health", c.Address())
	case !health.Initialized:
		err = actions.Permanent(unusable("uninitialised", "is not initialised"))
	case health.RemovedFromCluster != nil && *health.RemovedFromCluster: // It seals itself too, and unsealing is no cure.
		err = actions.Permanent(unusable("removed", "was removed from its cluster; use the address of a member"))
	case health.Sealed:
		err = actions.Permanent(unusable("sealed", "is sealed; a person must unseal it (vault operator unseal)"))
	case health.ReplicationDRMode == "secondary":
		err = actions.Permanent(unusable("dr-secondary", "is a disaster-recovery secondary; a person must promote it"))
	case health.HAConnectionHealthy != nil && !*health.HAConnectionHealthy: // An election may cure it.
		err = unusable("cut-off", "is a standby that is cut off from the active node; see whether its cluster has a quorum")
	default:
		return Server{health.Version, health.ClusterID}, nil
	}
	return Server{}, err
}

// Session is a login.
type Session struct{ api *api.Client }

// Login logs in. After a rejection it does not ask the server again until the lockout time has passed.
func (c *Client) Login(ctx context.Context) (Session, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rejection != nil && time.Since(c.rejectedAt) < Lockout {
		return Session{}, c.rejection
	}
	client := c.api.WithNamespace(c.role.Namespace)
	secret, err := remote.Call(ctx, func(ctx context.Context) (*api.Secret, error) {
		body, err := json.Marshal(struct {
			RoleID   string `json:"role_id"`
			SecretID string `json:"secret_id"`
		}{c.role.RoleID, c.role.SecretID})
		if err != nil {
			return nil, err
		}
		return client.Logical().WriteBytesWithContext(ctx, "auth/"+strings.Trim(c.role.Mount, "/")+"/login", body)
	})
	if err == nil && (secret == nil || secret.Auth == nil || secret.Auth.ClientToken == "") {
		err = errors.New("the reply holds no token")
	}
	if remote.Refused(err) {
		c.rejection = fmt.Errorf("Vault at %s %w: %w; check role_id and secret_id", c.Address(), ErrRejected, short(err))
		c.rejectedAt = time.Now()
		return Session{}, c.rejection
	}
	if err != nil {
		return Session{}, fmt.Errorf("logging in to Vault at %s: %w", c.Address(), short(err))
	}
	client.SetToken(secret.Auth.ClientToken)
	return Session{client}, nil
}

// Read returns one key of a secret in a KV version 2 engine.
func (s Session) Read(ctx context.Context, mount, path, key string) (string, error) {
	secret, err := remote.Call(ctx, func(ctx context.Context) (*api.KVSecret, error) { return s.api.KVv2(mount).Get(ctx, path) })
	if errors.Is(err, api.ErrSecretNotFound) || (err == nil && secret.Data == nil) {
		return "", actions.Permanent(fmt.Errorf("Vault has no secret %s/%s; create it, or correct the path", mount, path))
	}
	if err != nil {
		return "", fmt.Errorf("reading %s/%s from Vault: %w", mount, path, short(err))
	}
	text, ok := secret.Data[key].(string)
	if !ok {
		return "", actions.Permanent(fmt.Errorf("the Vault secret %s/%s has no text under the key %q; add it, or correct the key", mount, path, key))
	}
	return text, nil
}

// Close revokes the token. If that fails, the token expires by itself.
func (s Session) Close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = s.api.Auth().Token().RevokeSelfWithContext(ctx, "")
}

// short replaces the SDK's several lines with the server's own words, and keeps the classification.
func short(err error) error {
	response, ok := errors.AsType[*api.ResponseError](err)
	failure, classified := errors.AsType[*actions.Failure](err)
	if ok && classified {
		failure.Err = fmt.Errorf("%s (HTTP %d)", strings.Join(response.Errors, "; "), response.StatusCode)
	}
	return err
}
