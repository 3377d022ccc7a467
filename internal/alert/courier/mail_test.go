package courier

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/smtp"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/mailbox"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/remote"
)

const envelope = "/?from=monitor@example.com&to=ops+failover@example.com"

func one(t *testing.T, address string) *Courier {
	t.Helper()
	couriers, err := Parse(address)
	expect.OK(t, err)
	expect.Equal(t, len(couriers), 1)
	return couriers[0]
}

// The system's roots are read once, so this is the only test that uses them.
func TestMailIsEncryptedAndLogsIn(t *testing.T) {
	trusted, stranger := testcert.New(t, "mail.test", time.Now().Add(time.Hour)), testcert.New(t, "other.test", time.Now().Add(time.Hour))
	t.Setenv("SSL_CERT_FILE", trusted.CertFile)
	secure := &tls.Config{Certificates: []tls.Certificate{trusted.Pair}}
	note := Note{News: "shop: Töölö is down " + strings.Repeat("é", 900) + "\nBcc: x@example.com\n.\nmore", Advice: "\nLook.", Level: Critical}
	for query, options := range map[string]mailbox.Options{
		"":                        {Password: "p/w d", TLS: secure},
		"&Encryption=ExplicitTLS": {Password: "p/w d", TLS: secure, Mechanism: "LOGIN"},
		"&encryption=implicittls": {Password: "p/w d", TLS: secure, Implicit: true},
	} {
		server := mailbox.Start(t, options)
		c := one(t, "smtp://monitor:p%2Fw%20d@"+server.Address+envelope+query)
		_, _, err := c.Probe(t.Context())
		expect.OK(t, err)
		expect.OK(t, c.Deliver(t.Context(), note))
		mails := server.Mails()
		expect.Equal(t, len(mails), 1)
		expect.Has(t, mails[0], "From:monitor@example.com", "To:[ops+failover@example.com]", "Subject:[critical] shop: Töölö is down é", "Encrypted:true")
		expect.Equal(t, mails[0].Body, note.News+note.Advice+"\n")
	}

	unknown := mailbox.Start(t, mailbox.Options{TLS: &tls.Config{Certificates: []tls.Certificate{stranger.Pair}}})
	expect.Has(t, one(t, "smtp://"+unknown.Address+envelope).Deliver(t.Context(), note), "STARTTLS", "certificate")
	expect.OK(t, one(t, "smtp://"+unknown.Address+envelope+"&usestarttls=no").Deliver(t.Context(), note))
	plain := mailbox.Start(t, mailbox.Options{})
	expect.Has(t, one(t, "smtp://"+plain.Address+envelope+"&encryption=explicittls").Deliver(t.Context(), note), "STARTTLS")
	expect.Equal(t, len(plain.Mails()), 0)
}

func TestAPasswordIsNotSentInTheClear(t *testing.T) {
	for _, mechanism := range []string{"PLAIN", "LOGIN"} {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", mailbox.Start(t, mailbox.Options{Password: "hunter2", Mechanism: mechanism}).Address)
		expect.OK(t, err)
		_, err = one(t, "smtp://monitor:hunter2@mail.test"+envelope).carrier.(mailer).greet(conn)
		expect.Has(t, err, "the login: unencrypted connection")
		_ = conn.Close()
	}
	expect.Equal(t, one(t, "smtp://mail.test:465"+envelope).carrier.(mailer).encryption, "implicittls")
	_, err := smtp.Auth(&loginAuth{}).Next(nil, true)
	expect.Has(t, err, "asks for more")
}

func TestWhatAMailServerRefuses(t *testing.T) {
	server := mailbox.Start(t, mailbox.Options{Password: "hunter2"})
	err := one(t, "smtp://monitor:hunter3@"+server.Address+envelope).Deliver(t.Context(), Note{})
	expect.Has(t, err, "535", "[secret]")
	expect.Lacks(t, err, "hunter3")
	expect.Equal(t, remote.Refused(err), true)

	c := one(t, "smtp://monitor:hunter2@"+server.Address+envelope+",gone@example.com")
	server.Busy.Store(true)
	err = c.Deliver(t.Context(), Note{})
	expect.Has(t, err, "451")
	expect.Equal(t, remote.Refused(err), false)

	server.Busy.Store(false)
	expect.OK(t, c.Deliver(t.Context(), Note{}))
	expect.Has(t, server.Mails(), "To:[ops+failover@example.com]")
	_, _, err = c.Probe(t.Context())
	expect.Has(t, err, "recipient 2", "550")
}

func TestAHungMailServerIsHungUpOn(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	expect.OK(t, err)
	defer listener.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c, result := one(t, "smtp://"+listener.Addr().String()+envelope), make(chan error, 1)
	go func() { result <- c.Deliver(ctx, Note{}) }()
	conn, err := listener.Accept()
	expect.OK(t, err)
	defer conn.Close()
	cancel()
	expect.OK(t, conn.SetDeadline(time.Now().Add(20*time.Second)))
	_, err = io.ReadAll(conn)
	expect.OK(t, err)
	expect.Has(t, <-result, "no answer in time")
}
