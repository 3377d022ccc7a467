package config

import (
	"errors"
	"net"
	"strconv"

	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/tlsfiles"
)

// minToken keeps a guessable token from guarding production.
const minToken = 16

// listener checks [api] and loads its certificates.
func (d *decoder) listener(api *API) {
	if api.Token != "" && len(api.Token) < minToken {
		d.Addf("api.token", "is shorter than %d characters; make one with: openssl rand -hex 32", minToken)
	}
	if api.Listen == "" {
		return
	}
	host, port, err := net.SplitHostPort(api.Listen)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		d.Addf("api.listen", `%q is not an address and a port; write it like "127.0.0.1:8405", or "" for no listener`, api.Listen)
		return
	}
	if api.CertFile+api.KeyFile+api.ClientCAFile == "" {
		if !wire.Loopback(host) && !api.AllowPlaintext {
			d.Addf("api.listen", "is reachable from other machines without TLS; set cert_file and key_file, or allow_plaintext = true on a private network")
		}
		return
	}
	if api.TLS, err = tlsfiles.Server(api.CertFile, api.KeyFile, api.ClientCAFile); errors.Is(err, tlsfiles.ErrClientCA) {
		d.Addf("api.client_ca_file", "%s", err)
	} else if err != nil {
		d.Addf("api.cert_file", "%s", err)
	}
}
