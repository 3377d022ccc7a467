package courier

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"net/smtp"
	"net/textproto"
	"os"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/scrub"
)

const (
	// mailPatience allows for a server that pauses before its greeting, and scans what it is sent.
	mailPatience = 30 * time.Second
	subjectLimit = 160
)

type mailer struct {
	host, port, hello string
	user, password    string
	// mechanism is "auto" for the first that the server offers.
	mechanism string
	// encryption is "auto" for STARTTLS if it is offered, "explicittls", "implicittls" or "none".
	encryption string
	from       mail.Address
	to         []string
}

func openMail(a *address) []carrier {
	self, _ := os.Hostname()
	m := mailer{host: a.Hostname(), port: cmp.Or(a.Port(), "25"), user: a.user, password: a.password}
	from, to := a.take("from", "fromaddress"), a.list("to", "toaddresses")
	m.from.Name, m.hello = a.take("fromname"), cmp.Or(a.take("clienthost"), "auto")
	if m.hello == "auto" {
		m.hello = cmp.Or(self, "localhost")
	}
	m.mechanism = a.choice("auth", "auto", "none", "plain", "login", "crammd5")
	m.encryption = a.choice("encryption", "auto", "none", "explicittls", "implicittls")
	if startTLS := a.flag("usestarttls", true); m.encryption == "auto" && m.port == "465" {
		m.encryption = "implicittls"
	} else if m.encryption == "auto" && !startTLS {
		m.encryption = "none"
	}
	if m.host == "" || strings.Trim(a.Path, "/") != "" || from == "" || len(to) == 0 {
		return nil
	}
	for i, text := range append([]string{from}, to...) {
		switch parsed, err := mail.ParseAddress(text); {
		case err != nil:
			a.problem = "has something in from or to that is not a mail address; write them like to=ops@example.com,dba@example.com"
		case i == 0:
			m.from = mail.Address{Name: cmp.Or(m.from.Name, parsed.Name), Address: parsed.Address}
		default:
			m.to = append(m.to, parsed.Address)
		}
	}
	return []carrier{m}
}

// send delivers to the recipients that the server takes, so that one who has left does not silence the rest.
func (m mailer) send(ctx context.Context, note Note) error {
	ctx, cancel := context.WithTimeout(ctx, mailPatience)
	defer cancel()
	return m.session(ctx, func(client *smtp.Client, _ []error) error {
		data, err := client.Data()
		if err != nil {
			return err
		}
		if _, err := data.Write(m.compose(note)); err != nil {
			return err
		}
		return data.Close()
	})
}

func (m mailer) probe(ctx context.Context) (proven, unproven string, err error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	err = m.session(ctx, func(_ *smtp.Client, refusals []error) error { return errors.Join(refusals...) })
	return "its server takes the sender and each recipient", "that a mail arrives, and that somebody reads it", err
}

// session calls finish once the server has taken a recipient. Only the server's own 5xx is a permanent failure.
func (m mailer) session(ctx context.Context, finish func(client *smtp.Client, refusals []error) error) (err error) {
	defer func() {
		if reply, ok := errors.AsType[*textproto.Error](err); ok && reply.Code >= 500 {
			err = actions.Permanent(err)
		} else if err != nil && ctx.Err() != nil {
			err = errors.New("no answer in time")
		}
	}()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(m.host, m.port))
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	client, err := m.greet(conn)
	if err != nil {
		return err
	}
	if err := client.Mail(m.from.Address); err != nil {
		return fmt.Errorf("the sender: %w", err)
	}
	var refusals []error
	for i, to := range m.to {
		if err := client.Rcpt(to); err != nil {
			refusals = append(refusals, fmt.Errorf("recipient %d: %w", i+1, err))
		}
	}
	if len(refusals) == len(m.to) {
		return errors.Join(refusals...)
	}
	if err = finish(client, refusals); err == nil {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_ = client.Quit() // The mail is the server's by now.
	}
	return err
}

func (m mailer) greet(conn net.Conn) (*smtp.Client, error) {
	secure := &tls.Config{ServerName: m.host}
	if m.encryption == "implicittls" {
		conn = tls.Client(conn, secure)
	}
	client, err := smtp.NewClient(conn, m.host)
	if err == nil {
		err = client.Hello(m.hello)
	}
	if err != nil {
		return nil, err
	}
	if offered, _ := client.Extension("STARTTLS"); m.encryption == "explicittls" || (offered && m.encryption == "auto") {
		if err := client.StartTLS(secure); err != nil {
			return nil, fmt.Errorf("STARTTLS: %w", err)
		}
	}
	if m.user != "" && m.mechanism != "none" {
		if err := client.Auth(m.auth(client)); err != nil {
			return nil, fmt.Errorf("the login: %w", err)
		}
	}
	return client, nil
}

func (m mailer) auth(client *smtp.Client) smtp.Auth {
	_, list := client.Extension("AUTH")
	offers := func(name string) bool { return slices.Contains(strings.Fields(strings.ToUpper(list)), name) }
	plain, choose := smtp.PlainAuth("", m.user, m.password, m.host), m.mechanism == "auto" && !offers("PLAIN")
	switch {
	case m.mechanism == "login" || (choose && offers("LOGIN")):
		return &loginAuth{plain: plain, answers: []string{m.user, m.password}}
	case m.mechanism == "crammd5" || (choose && offers("CRAM-MD5")):
		return smtp.CRAMMD5Auth(m.user, m.password)
	}
	return plain
}

// loginAuth is the mechanism LOGIN, which Microsoft's servers offer in place of PLAIN.
type loginAuth struct {
	// plain refuses to send a password unencrypted, except to this machine.
	plain   smtp.Auth
	answers []string
}

func (l *loginAuth) Start(server *smtp.ServerInfo) (string, []byte, error) {
	_, _, err := l.plain.Start(server)
	return "LOGIN", nil, err
}

func (l *loginAuth) Next(_ []byte, more bool) ([]byte, error) {
	if !more {
		return nil, nil
	}
	if len(l.answers) == 0 {
		return nil, errors.New("the server asks for more than a name and a password")
	}
	answer := l.answers[0]
	l.answers = l.answers[1:]
	return []byte(answer), nil
}

func (m mailer) compose(note Note) []byte {
	subject, _, _ := strings.Cut(note.News, "\n")
	subject = [...]string{Warning: "[warning] ", Critical: "[critical] "}[note.Level] + scrub.Cut(subject, subjectLimit)
	var out bytes.Buffer
	for _, field := range [][2]string{
		{"From", m.from.String()},
		{"To", strings.Join(m.to, ",\r\n ")},
		{"Subject", mime.BEncoding.Encode("utf-8", subject)},
		{"Date", time.Now().Format(time.RFC1123Z)},
		{"Message-ID", "<" + rand.Text() + m.from.Address[strings.LastIndex(m.from.Address, "@"):] + ">"},
		{"Auto-Submitted", "auto-generated"},
		{"MIME-Version", "1.0"},
		{"Content-Type", "text/plain; charset=utf-8"},
		{"Content-Transfer-Encoding", "quoted-printable"},
	} {
		fmt.Fprintf(&out, "%s: %s\r\n", field[0], field[1])
	}
	out.WriteString("\r\n")
	body := quotedprintable.NewWriter(&out)
	fmt.Fprintln(body, note.text(roomy))
	_ = body.Close() // It writes to memory.
	return out.Bytes()
}
