package pgurl

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgservicefile"
)

// variables fill in the parameters that this package reads. The driver reads those of the others.
var variables = map[string]string{
	"sslmode": "PGSSLMODE", "sslrootcert": "PGSSLROOTCERT", "sslcert": "PGSSLCERT", "sslkey": "PGSSLKEY", "sslpassword": "PGSSLPASSWORD",
	"sslcertmode": "PGSSLCERTMODE", "sslcrl": "PGSSLCRL", "sslcrldir": "PGSSLCRLDIR", "sslsni": "PGSSLSNI", "gssencmode": "PGGSSENCMODE",
	"ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION", "ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
	"requirepeer": "PGREQUIREPEER", "connect_timeout": "PGCONNECT_TIMEOUT",
}

// resolve returns a URL's parameters, over those of its service, over those of the environment.
// Only the URL, or a service that it names, may choose the server.
func resolve(text string) (params, error) {
	written, err := split(text)
	if err != nil {
		return nil, err
	}
	p := params{}
	if strings.HasPrefix(os.Getenv("PGREQUIRESSL"), "1") {
		p["sslmode"] = "require"
	}
	for key, name := range variables {
		if value := os.Getenv(name); value != "" {
			p[key] = value
		}
	}
	if name := cmp.Or(written["service"], os.Getenv("PGSERVICE")); name != "" {
		if err := p.addService(name, written["servicefile"]); err != nil {
			return nil, err
		}
	}
	if written["service"] == "" {
		p["host"], p["hostaddr"], p["port"] = "", "", ""
	}
	maps.Copy(p, written)
	p["host"], p["port"] = cmp.Or(p["host"], p["hostaddr"]), cmp.Or(p["port"], "5432")
	return p, p.checkAddress()
}

func (p params) addService(name, file string) error {
	paths := []string{cmp.Or(file, os.Getenv("PGSERVICEFILE"), inHome(".pg_service.conf"))}
	if dir := os.Getenv("PGSYSCONFDIR"); dir != "" {
		paths = append(paths, filepath.Join(dir, "pg_service.conf"))
	}
	for _, path := range paths {
		if services, err := pgservicefile.ReadServicefile(path); err == nil {
			if service, err := services.GetService(name); err == nil {
				for key, value := range service.Settings {
					p.set(key, value)
				}
				p["service"], p["servicefile"] = name, path
				return nil
			}
		}
	}
	return fmt.Errorf("cannot read the service %q; set PGSERVICEFILE in the env file to a file that has it", name)
}

// inHome returns the path of one of libpq's files in the user's folder, or "" if there is none.
func inHome(name string) string {
	home, err := os.UserHomeDir()
	path := filepath.Join(home, name)
	if _, statErr := os.Stat(path); err != nil || statErr != nil {
		return ""
	}
	return path
}

func (p params) checkAddress() error {
	if strings.Contains(p["host"]+p["hostaddr"]+p["port"], ",") {
		return errSeveral
	}
	if filepath.IsAbs(p["host"]) && p["hostaddr"] != "" {
		return errors.New("names both a socket's folder and a hostaddr; remove one")
	}
	if p["host"] == "" {
		return errShape
	}
	if port, err := strconv.ParseUint(p["port"], 10, 16); err != nil || port == 0 {
		return errors.New("needs a port from 1 to 65535; if the password has a /, write that as %2F")
	}
	if _, err := netip.ParseAddr(p["hostaddr"]); err != nil && p["hostaddr"] != "" {
		return errors.New("hostaddr is not an IP address; put a name in the host's place")
	}
	return nil
}

func (p params) dialled() string { return cmp.Or(p["hostaddr"], p["host"]) }

// refuse names a parameter that asks for something which we cannot do.
func (p params) refuse() error {
	switch {
	case !slices.Contains([]string{"", "disable", "prefer"}, p["gssencmode"]):
		return fmt.Errorf("gssencmode=%s: the monitor has no GSSAPI; encrypt with sslmode=verify-full, and set gssencmode=disable", p["gssencmode"])
	case !slices.Contains([]string{"", "0", "false", "off", "no"}, strings.ToLower(p["replication"])):
		return errors.New("replication: the monitor needs an ordinary session; remove the parameter")
	case p["requirepeer"] != "" && filepath.IsAbs(p.dialled()):
		return errors.New("requirepeer: the monitor cannot tell who is behind a socket; connect over TCP with sslmode=verify-full")
	case p["sslkeylogfile"] != "":
		return errors.New("sslkeylogfile: the monitor writes no secret to disk; remove the parameter")
	}
	for _, key := range []string{"oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope", "scram_client_key", "scram_server_key"} {
		if p[key] != "" {
			return fmt.Errorf("%s: the monitor cannot log in that way; give its role a password or a client certificate, and remove the parameter", key)
		}
	}
	return nil
}

// notForDriver lists what the driver would send to the server as settings, or must not see.
var notForDriver = []string{
	// Honoured here.
	"password", "hostaddr", "keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout",
	"sslpassword", "sslcrl", "sslcrldir", "ssl_min_protocol_version", "ssl_max_protocol_version", "requiressl",
	// Without effect on one host, with no GSSAPI and no compression, or past refuse.
	"gssencmode", "gsslib", "gssdelegation", "sslcompression", "load_balance_hosts", "fallback_application_name", "requirepeer", "replication",
	"sslkeylogfile", "oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope", "scram_client_key", "scram_server_key",
}

// number reads a parameter that is zero when it is not set.
func (p params) number(key string) (int, error) {
	n, err := strconv.ParseInt(cmp.Or(strings.TrimSpace(p[key]), "0"), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%s=%s is not a whole number; write it with no unit", key, p[key])
	}
	return int(n), nil
}
