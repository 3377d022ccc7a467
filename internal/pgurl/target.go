package pgurl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
)

// Target is one server, and how to connect to it. It is safe for concurrent use.
type Target struct {
	// Host is what is dialled: a name, an address or a socket's folder. Name is what the
	// server's certificate and the password file call it. They differ by hostaddr.
	Host, Name string
	Port       int

	params params
	config *pgx.ConnConfig
	secure secure
}

// Parse validates a URL that names exactly one server, and reads the files that it names.
func Parse(text string) (*Target, error) {
	p, err := resolve(text)
	if err == nil {
		err = p.refuse()
	}
	if err != nil {
		return nil, err
	}
	t, err := p.target()
	if err == nil && p.sslmode() != "disable" {
		t.secure, err = p.secure()
	}
	return t, err
}

// At returns another server, reached with the same role and options.
func (t *Target) At(host string, port int) (*Target, error) {
	p := maps.Clone(t.params)
	if host != t.Name && host != t.Host {
		p["host"], p["hostaddr"] = host, ""
	}
	p["port"] = strconv.Itoa(port)
	if err := p.checkAddress(); err != nil {
		return nil, err
	}
	other, err := p.target()
	if err == nil {
		other.secure = t.secure
	}
	return other, err
}

// Config returns a new configuration, with the certificates as they are on disk now.
func (t *Target) Config() *pgx.ConnConfig {
	config := t.config.Copy()
	config.TLSConfig = t.secure.config(config.TLSConfig, t.Name)
	for _, fallback := range config.Fallbacks {
		fallback.TLSConfig = t.secure.config(fallback.TLSConfig, t.Name)
	}
	return config
}

func (p params) target() (*Target, error) {
	dialer, err := p.dialer()
	if err != nil {
		return nil, err
	}
	config, err := p.driver()
	if err != nil {
		return nil, err
	}
	config.DialFunc = dialer.DialContext
	if address := p["hostaddr"]; address != "" {
		config.LookupFunc = func(context.Context, string) ([]string, error) { return []string{address}, nil }
	}
	return &Target{Host: p.dialled(), Name: p["host"], Port: int(config.Port), params: p, config: config}, nil
}

// driver leaves to the driver what it does as libpq would: logging in, and whether to try TLS.
func (p params) driver() (*pgx.ConnConfig, error) {
	rest := maps.Clone(p)
	for _, key := range notForDriver {
		delete(rest, key)
	}
	// Empty, so that it does not look for them in the environment.
	rest["sslrootcert"], rest["sslcert"], rest["sslkey"] = "", "", ""
	rest["sslmode"], rest["client_encoding"] = p.sslmode(), "UTF8"
	rest["target_session_attrs"] = "any" // Each server is a primary at one time and a replica at another.
	seconds, err := p.number("connect_timeout")
	if err != nil {
		return nil, err
	}
	rest["connect_timeout"] = strconv.Itoa(max(seconds, 0))
	config, err := pgx.ParseConfig(rest.url())
	if err != nil {
		_, cause, _ := strings.Cut(err.Error(), "`: ")
		return nil, fmt.Errorf("%s; correct the parameter, or its PG variable", cause)
	}
	for _, key := range notForDriver { // The driver has read the service too.
		delete(config.RuntimeParams, key)
	}
	config.Password = cmp.Or(p["password"], config.Password)
	return config, nil
}

func (p params) dialer() (*net.Dialer, error) {
	numbers := map[string]int{}
	for _, key := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"} {
		var err error
		if numbers[key], err = p.number(key); err != nil {
			return nil, err
		}
	}
	dialer := &net.Dialer{KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable: p["keepalives"] == "" || numbers["keepalives"] != 0, Count: numbers["keepalives_count"],
		Idle: time.Duration(numbers["keepalives_idle"]) * time.Second, Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
	}}
	const tcpUserTimeout = 18 // Linux alone has it.
	if milliseconds := numbers["tcp_user_timeout"]; milliseconds > 0 && runtime.GOOS == "linux" {
		dialer.Control = func(network, _ string, conn syscall.RawConn) (err error) {
			if network == "unix" {
				return nil
			}
			controlErr := conn.Control(func(fd uintptr) {
				err = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, tcpUserTimeout, milliseconds)
			})
			return errors.Join(controlErr, err)
		}
	}
	return dialer, nil
}

// unmet finds the errors, for which the driver has no type, of a server that does not offer what the URL asks for.
var unmet = regexp.MustCompile(`server refused TLS|tls: protocol version|(channel binding|require_auth|sslcertmode) check failed`)

// Unmet reports whether a login failed because a living server does not meet the URL's terms.
func Unmet(err error) bool { return unmet.MatchString(err.Error()) }
