// Package mailbox is an SMTP server on loopback, which keeps what it is sent.
package mailbox

import (
	"crypto/tls"
	"errors"
	"io"
	"log"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"failover-monitor/internal/lab/expect"
)

// Options is how a server is set up.
type Options struct {
	// Password, if set, is needed from the user "monitor", by Mechanism or else PLAIN.
	Password, Mechanism string
	// TLS is offered by STARTTLS, unless it is Implicit.
	TLS      *tls.Config
	Implicit bool
}

// Server refuses recipients whose name is "gone".
type Server struct {
	Address string
	// Busy makes it put every sender off.
	Busy atomic.Bool

	options Options
	mu      sync.Mutex
	mails   []Mail
}

// Mail is one that has been delivered.
type Mail struct {
	From, Subject, Body string
	To                  []string
	Encrypted           bool
}

// Start runs a server until the test ends.
func Start(t testing.TB, options Options) *Server {
	listener := listen(t)
	s := &Server{Address: listener.Addr().String(), options: options}
	server := smtp.NewServer(smtp.BackendFunc(func(conn *smtp.Conn) (smtp.Session, error) { return &session{Server: s, conn: conn}, nil }))
	server.TLSConfig, server.AllowInsecureAuth, server.ErrorLog = options.TLS, options.TLS == nil, log.New(io.Discard, "", 0)
	server.MaxLineLength = 1000
	if options.Implicit {
		listener = tls.NewListener(listener, options.TLS)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return s
}

// Silent returns the address of a server that takes connections, and never greets.
func Silent(t testing.TB) string { return listen(t).Addr().String() }

func listen(t testing.TB) net.Listener {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	expect.OK(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// Mails returns all so far.
func (s *Server) Mails() []Mail {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.mails)
}

type session struct {
	*Server
	conn     *smtp.Conn
	loggedIn bool
	mail     Mail
}

func (s *session) AuthMechanisms() []string {
	if s.options.Mechanism != "" {
		return []string{s.options.Mechanism}
	}
	return []string{sasl.Plain}
}

func (s *session) Auth(mechanism string) (sasl.Server, error) {
	switch {
	case mechanism != s.AuthMechanisms()[0]:
		return nil, smtp.ErrAuthUnknownMechanism
	case mechanism == sasl.Login:
		return &login{session: s}, nil
	}
	return sasl.NewPlainServer(func(_, user, password string) error { return s.admit(user, password) }), nil
}

// admit quotes a wrong password, as a careless server might.
func (s *session) admit(user, password string) error {
	if s.loggedIn = user == "monitor" && password == s.options.Password; !s.loggedIn {
		return &smtp.SMTPError{Code: 535, Message: "not the password: " + password}
	}
	return nil
}

type login struct {
	*session
	user string
}

func (l *login) Next(response []byte) (challenge []byte, done bool, err error) {
	switch {
	case response == nil:
		return []byte("Username:"), false, nil
	case l.user == "":
		l.user = string(response)
		return []byte("Password:"), false, nil
	}
	return nil, true, l.admit(l.user, string(response))
}

func (s *session) Mail(from string, _ *smtp.MailOptions) error {
	switch {
	case s.Busy.Load():
		return &smtp.SMTPError{Code: 451, Message: "try again later"}
	case s.options.Password != "" && !s.loggedIn:
		return smtp.ErrAuthRequired
	}
	s.mail.From = from
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	if strings.HasPrefix(to, "gone@") {
		return &smtp.SMTPError{Code: 550, Message: "no such user"}
	}
	s.mail.To = append(s.mail.To, to)
	return nil
}

func (s *session) Data(r io.Reader) error {
	message, err := mail.ReadMessage(r)
	if err != nil {
		return err
	}
	_, undated := message.Header.Date()
	_, unaddressed := message.Header.AddressList("To")
	subject, garbled := new(mime.WordDecoder).DecodeHeader(message.Header.Get("Subject"))
	body, err := io.ReadAll(quotedprintable.NewReader(message.Body))
	if err = errors.Join(err, undated, unaddressed, garbled); err != nil {
		return err
	}
	_, s.mail.Encrypted = s.conn.TLSConnectionState()
	s.mail.Subject, s.mail.Body = subject, strings.ReplaceAll(string(body), "\r\n", "\n")
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mails = append(s.mails, s.mail)
	return nil
}

func (s *session) Reset()      { s.mail = Mail{} }
func (*session) Logout() error { return nil }
