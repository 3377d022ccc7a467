package standin

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"strconv"
	"strings"
)

// lockoutThreshold is how many failed logins lock a role out.
const lockoutThreshold = 5

var policyRule = regexp.MustCompile(`(?m)^path "([^"]+)" \{\s*capabilities = \[([^\]]*)\]`)

// Vault stands in for a Vault with AppRole and a KV version 2 engine at secret/.
// Its tokens have the policy in grants/vault.hcl.
type Vault struct {
	Service
	roleID, secretID string
	sealed           bool
	node             VaultNode
	clusterID        string
	failedLogins     int
	tokens           map[string]bool
	secrets          map[string]map[string]string
}

// NewVault returns an unsealed Vault with one role.
func NewVault(roleID, secretID string) *Vault {
	v := &Vault{roleID: roleID, secretID: secretID, clusterID: rand.Text(), tokens: map[string]bool{}, secrets: map[string]map[string]string{}}
	v.mux.HandleFunc("GET /v1/sys/health", v.health)
	v.mux.HandleFunc("GET /v1/sys/seal-status", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, v.state()) })
	v.mux.HandleFunc("/v1/", v.logical)
	return v
}

// Seal seals or unseals, as a person would.
func (v *Vault) Seal(sealed bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.sealed = sealed
}

// VaultNode is how the node that answers differs from an active one with a plain listener.
type VaultNode struct {
	// CutOff is a Standby that has lost the active node. Removed is one that was taken out of the cluster.
	Standby, CutOff, Removed bool
	// Redacted is a listener with redact_version.
	Redacted bool
}

// SetNode changes the node that answers.
func (v *Vault) SetNode(node VaultNode) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.node = node
}

// Configure is an operator's write to the role failover-monitor or below it. What it is not given, it makes up.
func (v *Vault) Configure(path string, values map[string]string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch strings.TrimPrefix(path, "auth/approle/role/failover-monitor") {
	case "":
		v.roleID = cmp.Or(values["role_id"], v.roleID, rand.Text())
	case "/secret-id":
		v.secretID = rand.Text()
	case "/custom-secret-id":
		v.secretID = values["secret_id"]
	}
}

// Put writes the secret at secret/path.
func (v *Vault) Put(path string, values map[string]string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.secrets["secret/data/"+path] = maps.Clone(values)
}

// Tokens returns how many tokens have been issued and not revoked.
func (v *Vault) Tokens() int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.tokens)
}

type vaultState struct {
	Initialized bool   `json:"initialized"`
	Sealed      bool   `json:"sealed"`
	Standby     bool   `json:"standby"`
	Version     string `json:"version"`
	ClusterID   string `json:"cluster_id,omitempty"`
	Removed     bool   `json:"removed_from_cluster"`
	Connected   *bool  `json:"ha_connection_healthy,omitempty"`
}

func (v *Vault) state() vaultState {
	state := vaultState{Initialized: true, Sealed: v.sealed, Standby: v.sealed || v.node.Standby || v.node.CutOff, Removed: v.node.Removed}
	if !v.node.Redacted {
		state.Version = "1.20.0"
	}
	if !v.sealed {
		state.ClusterID = v.clusterID
	}
	if state.Standby {
		state.Connected = new(!v.sealed && !v.node.CutOff)
	}
	return state
}

func (v *Vault) health(w http.ResponseWriter, r *http.Request) {
	parameter, status := "activecode", http.StatusOK
	switch {
	case v.node.Removed:
		parameter, status = "removedcode", 530
	case v.sealed:
		parameter, status = "sealedcode", http.StatusServiceUnavailable
	case v.node.CutOff:
		parameter, status = "haunhealthycode", 474
	case v.node.Standby:
		parameter, status = "standbycode", http.StatusTooManyRequests
	}
	if asked, err := strconv.Atoi(r.URL.Query().Get(parameter)); err == nil {
		status = asked
	}
	writeJSON(w, status, v.state())
}

func vaultError(w http.ResponseWriter, status int, texts ...string) {
	writeJSON(w, status, map[string][]string{"errors": append([]string{}, texts...)})
}

func (v *Vault) logical(w http.ResponseWriter, r *http.Request) {
	path, token := strings.TrimPrefix(r.URL.Path, "/v1/"), r.Header.Get("X-Vault-Token")
	capability := "update"
	if r.Method == http.MethodGet {
		capability = "read"
	}
	switch {
	case v.sealed:
		vaultError(w, http.StatusServiceUnavailable, "Vault is sealed")
	case v.node.CutOff || v.node.Removed:
		vaultError(w, http.StatusServiceUnavailable, "local node not active but active cluster node not found")
	case path == "auth/approle/login" && capability == "update":
		v.login(w, r)
	case !v.tokens[token] || !allowed(path, capability):
		vaultError(w, http.StatusForbidden, "permission denied")
	case path == "auth/token/revoke-self":
		delete(v.tokens, token)
		w.WriteHeader(http.StatusNoContent)
	case v.secrets[path] == nil:
		vaultError(w, http.StatusNotFound)
	default:
		type versioned struct {
			Data     map[string]string `json:"data"`
			Metadata map[string]int    `json:"metadata"`
		}
		writeJSON(w, http.StatusOK, map[string]versioned{"data": {v.secrets[path], map[string]int{"version": 1}}})
	}
}

func allowed(path, capability string) bool {
	for _, rule := range policyRule.FindAllStringSubmatch(string(grant("vault.hcl")), -1) {
		if rule[1] == path && strings.Contains(rule[2], strconv.Quote(capability)) {
			return true
		}
	}
	return false
}

func (v *Vault) login(w http.ResponseWriter, r *http.Request) {
	var credentials struct {
		RoleID   string `json:"role_id"`
		SecretID string `json:"secret_id"`
	}
	switch err := json.NewDecoder(r.Body).Decode(&credentials); {
	case v.failedLogins >= lockoutThreshold:
		vaultError(w, http.StatusForbidden, "permission denied")
	case err != nil || credentials.RoleID != v.roleID || credentials.SecretID != v.secretID:
		v.failedLogins++
		vaultError(w, http.StatusBadRequest, "invalid role or secret ID")
	default:
		token := "hvs." + rand.Text()
		v.tokens[token], v.failedLogins = true, 0
		writeJSON(w, http.StatusOK, map[string]map[string]string{"auth": {"client_token": token}})
	}
}
