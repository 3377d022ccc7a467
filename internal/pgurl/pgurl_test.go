package pgurl_test

import (
	"crypto/tls"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/pgurl"
)

func parse(t *testing.T, url string) *pgurl.Target {
	t.Helper()
	target, err := pgurl.Parse(url)
	expect.OK(t, err)
	return target
}

func write(t *testing.T, data string) string {
	path := filepath.Join(t.TempDir(), "file")
	expect.OK(t, os.WriteFile(path, []byte(data), 0o600))
	return path
}

func TestWhatCannotBeHonouredIsRefusedWithTheCure(t *testing.T) {
	cert := testcert.New(t, "me", time.Now().Add(time.Hour)).CertFile
	pkcs8 := write(t, string(pem.EncodeToMemory(&pem.Block{Type: "ENCRYPTED PRIVATE KEY"})))
	for rest, want := range map[string]string{
		"db?gssencmode=require":                   "encrypt with sslmode=verify-full",
		"db?replication=database":                 "needs an ordinary session",
		"db?sslkeylogfile=keys":                   "writes no secret",
		"db?oauth_client_id=x":                    "a password or a client certificate",
		"%2Frun?requirepeer=postgres":             "connect over TCP",
		"db?keepalives_idle=30s":                  "with no unit",
		"db?hostaddr=db":                          "not an IP address",
		"db?ssl_min_protocol_version=1.2":         "use TLSv1.2",
		"db?ssl_max_protocol_version=TLSv1":       "raise it",
		"db?sslmode=verify":                       "sslmode is invalid",
		"db?sslmode=require&sslrootcert=/absent":  "cannot read sslrootcert",
		"db?sslmode=verify-ca&sslcrl=/absent":     "cannot read sslcrl",
		"db?sslmode=verify-ca&sslcrldir=/absent":  "openssl rehash",
		"db?sslcert=" + cert + "&sslkey=" + pkcs8: "openssl pkey",
		"db?service=absent&servicefile=" + pkcs8:  "set PGSERVICEFILE",
		"db?options":                              "name=value",
		"db/100%":                                 "%25",
		"db:x":                                    "needs a port",
		"/postgres":                               "with a host",
		"a,b":                                     "several hosts",
		"a:1,b:2":                                 "several hosts",
		"[::1]:1,[::2]:2":                         "several hosts",
		"[::1],[::2]":                             "several hosts",
		"db?hostaddr=192.0.2.1,192.0.2.2":         "several hosts",
	} {
		_, err := pgurl.Parse("postgres://me:hunter2@" + rest)
		expect.Has(t, err, want)
		expect.Lacks(t, err, "hunter2")
	}
}

func TestNewerParametersAreNotSentToTheServer(t *testing.T) {
	config := parse(t, "postgres://me:p@ss@[fe80::1%25eth0]/x?load_balance_hosts=random&gssdelegation=0&sslnegotiation=direct&sslmode=require"+
		"&require_auth=scram-sha-256&sslcertmode=disable&max_protocol_version=3.0&search_path=a+b").Config()
	expect.Equal(t, config.RuntimeParams, map[string]string{"client_encoding": "UTF8", "search_path": "a+b"})
	expect.Equal(t, []string{config.Host, config.Password, config.RequireAuth, config.TLSConfig.NextProtos[0]}, []string{"fe80::1%eth0", "p@ss", "scram-sha-256", "postgresql"})
}

func TestTheEnvironmentFillsGapsButDoesNotChooseTheServer(t *testing.T) {
	for name, value := range map[string]string{
		"PGHOST": "elsewhere", "PGHOSTADDR": "192.0.2.9", "PGPORT": "9", "PGSSLMODE": "require", "PGSSLMINPROTOCOLVERSION": "TLSv1.3", "PGSERVICE": "west",
		"PGSERVICEFILE": write(t, "[west]\nhost=db.west\nhostaddr=192.0.2.1\nport=6000\nuser=watcher\nkeepalives=1\n"),
	} {
		t.Setenv(name, value)
	}
	target := parse(t, "postgres://db")
	config := target.Config()
	expect.Has(t, target, "Host:db Name:db Port:5432")
	expect.Equal(t, config.User == "watcher" && len(config.Fallbacks) == 0 && config.TLSConfig.MinVersion == tls.VersionTLS13, true)
	expect.Lacks(t, config.RuntimeParams, "keepalives", "hostaddr")

	target = parse(t, "postgres://?service=west")
	expect.Has(t, target, "Host:192.0.2.1 Name:db.west Port:6000")
	neighbour, err := target.At("db2.west", 6001)
	expect.OK(t, err)
	expect.Has(t, neighbour, "Host:db2.west Name:db2.west Port:6001")

	t.Setenv("PGGSSENCMODE", "require")
	_, err = pgurl.Parse("postgres://db")
	expect.Has(t, err, "no GSSAPI")
}

func TestAnchor(t *testing.T) {
	expect.Equal(t, pgurl.Anchor("postgres://u:a?b@db/x?sslcert=tls/a%20b.crt&sslkey=/k&sslrootcert=system&options=y", "/etc"),
		"postgres://u:a?b@db/x?sslcert=%2Fetc%2Ftls%2Fa%20b.crt&sslkey=/k&sslrootcert=system&options=y")
	for _, same := range []string{"https://api?sslcert=x", "postgres://db", "postgres://db?"} {
		expect.Equal(t, pgurl.Anchor(same, "/etc"), same)
	}
}
