// Package listening has the rules that the monitor's listener and a guard's share: a token that cannot be guessed, and TLS beyond loopback.
package listening

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"failover-monitor/internal/tlsfiles"
)

// MinToken keeps a guessable token from guarding production.
const MinToken = 16

// CheckToken fails for one that is set, and too short.
func CheckToken(token string) error {
	if token != "" && len(token) < MinToken {
		return fmt.Errorf("is shorter than %d characters; make one with: openssl rand -hex 32", MinToken)
	}
	return nil
}

// Bears reports, in constant time, whether a request has one of the tokens that are set.
func Bears(r *http.Request, tokens ...string) bool {
	given, bearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	// Comparing digests hides the token's length too.
	sum, matches := sha256.Sum256([]byte(given)), 0
	for _, token := range tokens {
		want := sha256.Sum256([]byte(token))
		matches |= subtle.ConstantTimeCompare(sum[:], want[:])
	}
	return bearer && given != "" && matches == 1
}

// Host returns that of an address to listen on, and false unless that has a port too.
func Host(address string) (string, bool) {
	host, port, err := net.SplitHostPort(address)
	_, portErr := strconv.ParseUint(port, 10, 16)
	return host, err == nil && portErr == nil
}

// Loopback reports whether a host is this machine by its very name.
func Loopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.IsLoopback() || host == "localhost"
}

// TLS returns a listener's configuration, which is nil for plain HTTP. With an error it returns the key that is at fault.
func TLS(host, certFile, keyFile, clientCAFile string, allowPlaintext bool) (config *tls.Config, key string, err error) {
	if certFile+keyFile+clientCAFile == "" {
		if !Loopback(host) && !allowPlaintext {
			err = errors.New("is reachable from other machines without TLS; set cert_file and key_file, or allow_plaintext = true on a private network")
		}
		return nil, "listen", err
	}
	if config, err = tlsfiles.Server(certFile, keyFile, clientCAFile); errors.Is(err, tlsfiles.ErrClientCA) {
		return config, "client_ca_file", err
	}
	return config, "cert_file", err
}
