package config

import "failover-monitor/internal/listening"

// listener checks [api] and loads its certificates.
func (d *decoder) listener(api *API) {
	if err := listening.CheckToken(api.Token); err != nil {
		d.Addf("api.token", "%s", err)
	}
	if api.Listen == "" {
		return
	}
	host, ok := listening.Host(api.Listen)
	if !ok {
		d.Addf("api.listen", `%q is not an address and a port; write it like "127.0.0.1:8405", or "" for no listener`, api.Listen)
		return
	}
	config, key, err := listening.TLS(host, api.CertFile, api.KeyFile, api.ClientCAFile, api.AllowPlaintext)
	if api.TLS = config; err != nil {
		d.Addf("api."+key, "%s", err)
	}
}
