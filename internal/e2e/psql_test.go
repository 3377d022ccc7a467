package e2e

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/pg"
	"failover-monitor/probes"
)

// give puts a file beside the primary's data, where its owner, who also runs psql, may read it.
func (r *rig) give(name string, data []byte) {
	r.t.Helper()
	r.ok(r.east.Postgres.Shell(r.ctx, `umask 077; : >"$NAME"`, "NAME="+name))
	r.ok(os.WriteFile(r.Path(r.east.Name+"/"+name), data, 0o600))
}

func (r *rig) givePair(name string, cert testcert.Cert) {
	for suffix, path := range map[string]string{".crt": cert.CertFile, ".key": cert.KeyFile} {
		data, err := os.ReadFile(path)
		r.ok(err)
		r.give(name+suffix, data)
	}
}

// serveTLS gives the primary a certificate, and lets the role app in by client's alone.
func (r *rig) serveTLS(server, client testcert.Cert) {
	r.givePair("server", server)
	r.givePair("clients", client)
	r.ok(r.east.Postgres.Shell(r.ctx, `sed -i '1i hostssl all app all cert' "$PGDATA/pg_hba.conf"`))
	r.ok(r.east.Postgres.Set(r.ctx, "ssl = on", "ssl_cert_file = '../server.crt'", "ssl_key_file = '../server.key'", "ssl_ca_file = '../clients.crt'"))
}

func TestAURLWorksHereIfItWorksInPsql(t *testing.T) {
	r := newRig(t)
	server, client, day := testcert.Plain(t, "db.invalid"), testcert.Plain(t, "app"), 24*time.Hour
	r.serveTLS(server, client)
	r.givePair("other", testcert.Plain(t, "other"))
	r.give("good.crl", server.Revoking(t, time.Now().Add(day)))
	r.give("old.crl", server.Revoking(t, time.Now().Add(-day)))
	r.give("revoked.crl", server.Revoking(t, time.Now().Add(day), server))
	der, err := x509.MarshalPKCS8PrivateKey(client.Pair.PrivateKey)
	r.ok(err)
	r.give("der.key", der)
	locked, err := x509.EncryptPEMBlock(strings.NewReader(strings.Repeat("iv", 8)), "EC PRIVATE KEY", der, []byte("a+b"), x509.PEMCipherAES128) //nolint:staticcheck // Users have such keys.
	r.ok(err)
	r.give("locked.key", pem.EncodeToMemory(locked))
	r.sql(r.east, "ALTER ROLE failover PASSWORD 'a#b?c+d'")
	_, port, _ := strings.Cut(r.east.Postgres.Address(), ":")
	r.give("pgpass", []byte("db.invalid:*:*:failover:a#b?c+d\n"))
	expand := strings.NewReplacer(
		"HERE", "postgres://failover:a#b?c+d@127.0.0.1:"+port+"/postgres", "NAMED", "postgresql://failover:a%23b%3Fc+d@db.invalid:"+port+"/postgres?hostaddr=127.0.0.1",
		"APP", "postgres://app@127.0.0.1:"+port+"/postgres?sslmode=require", "PORT", port, "DIR", r.Path(r.east.Name)).Replace

	for url, refusal := range map[string]string{
		"HERE": "",
		"HERE?keepalives=1&keepalives_idle=30&keepalives_interval=10&keepalives_count=3&tcp_user_timeout=9000": "",
		"HERE?keepalives=0&connect_timeout=-1&gssencmode=disable&gsslib=gssapi&krbsrvname=postgres":            "",
		"HERE?gssencmode=prefer&sslcompression=0&sslsni=0&requirepeer=postgres&replication=off&requiressl=1":   "",
		"HERE?fallback_application_name=x&client_encoding=auto&options=-c%20work_mem%3D8MB&ssl=true&":          "",
		"HERE?ssl_min_protocol_version=TLSv1.3&target_session_attrs=read-write&channel_binding=prefer":         "",
		"HERE?sslmode=disable&sslrootcert=DIR/absent&sslcert=DIR/absent":                                       "",
		"postgres:///?hostaddr=127.0.0.1&port=PORT&user=failover&password=a%23b?c+d&dbname=postgres":           "",
		"postgres://failover@/postgres?host=db.invalid&hostaddr=127.0.0.1&port=PORT&passfile=DIR/pgpass":       "",
		"NAMED&sslmode=verify-full&sslrootcert=DIR/server.crt":                                                 "",
		"NAMED&sslmode=verify-full&sslrootcert=DIR/server.crt&sslcrl=DIR/good.crl":                             "",
		"HERE?sslmode=verify-ca&sslrootcert=DIR/server.crt":                                                    "",
		"APP&sslcert=DIR/clients.crt&sslkey=DIR/clients.key":                                                   "",
		"APP&sslcert=DIR/clients.crt&sslkey=DIR/der.key":                                                       "",
		"APP&sslcert=DIR/clients.crt&sslkey=DIR/locked.key&sslpassword=a+b":                                    "",

		"APP": "certificate",
		"HERE?sslmode=verify-full&sslrootcert=DIR/server.crt":                                    "certificate",
		"HERE?sslmode=verify-ca&sslrootcert=DIR/other.crt":                                       "unknown authority",
		"HERE?sslmode=require&sslrootcert=DIR/other.crt":                                         "unknown authority",
		"NAMED&sslmode=verify-full&sslrootcert=DIR/server.crt&host=other.invalid":                "not other.invalid",
		"NAMED&sslmode=verify-full&sslrootcert=DIR/server.crt&sslcrl=DIR/revoked.crl":            "is revoked",
		"NAMED&sslmode=verify-full&sslrootcert=DIR/server.crt&sslcrl=DIR/old.crl":                "no current list",
		"HERE?channel_binding=require":                                                           "channel binding",
		"HERE?sslmode=require&ssl_min_protocol_version=TLSv1.1&ssl_max_protocol_version=TLSv1.1": "protocol version",
	} {
		t.Run(url, func(t *testing.T) {
			url := expand(url)
			psql := r.east.Postgres.Shell(r.ctx, `unset PGPORT PGPASSWORD; psql -Xw "$URL" -c ''`, "URL="+url)
			if (psql == nil) != (refusal == "") {
				t.Fatalf("psql says otherwise: %v", psql)
			}
			site, err := pg.New(url)
			expect.OK(t, err)
			probe, err := probes.New(probes.Spec{URL: url})
			expect.OK(t, err)
			if refusal == "" {
				expect.OK(t, site.Writable(r.ctx))
				expect.Has(t, probe.Check(r.ctx), "State:up")
			} else { // The server is alive, so this is no evidence for a failover.
				expect.Has(t, site.Sample(r.ctx), "Answered:true", refusal)
				expect.Has(t, probe.Check(r.ctx), "State:unknown", refusal)
			}
		})
	}

	t.Run("after a renewal", func(t *testing.T) {
		url := expand("APP&sslrootcert=DIR/root.crt&sslcert=DIR/app.crt&sslkey=DIR/app.key")
		r.givePair("root", server)
		r.givePair("app", client)
		site, err := pg.New(url)
		expect.OK(t, err)
		probe, err := probes.New(probes.Spec{URL: url})
		expect.OK(t, err)
		r.give("app.key", nil)
		r.give("root.crt", nil)
		expect.OK(t, site.Writable(r.ctx))

		server, client := testcert.Plain(t, "db.invalid"), testcert.Plain(t, "app")
		r.serveTLS(server, client)
		expect.Has(t, site.Writable(r.ctx), "unknown authority")
		r.givePair("root", server)
		r.givePair("app", client)
		expect.OK(t, site.Writable(r.ctx))
		expect.Has(t, probe.Check(r.ctx), "State:up")
	})

	// A command typed by hand finds the password where the service does.
	r.ok(r.Configure(":${PG_PASSWORD}@", "@"))
	env, err := os.ReadFile(r.Path("monitor.env"))
	r.ok(err)
	r.ok(os.WriteFile(r.Path("monitor.env"), append(env, "PGPASSWORD='a#b?c+d'\n"...), 0o600))
	expect.Has(t, r.cli(0, "check"), "Ready")
}
