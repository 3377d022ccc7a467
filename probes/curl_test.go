package probes

import (
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
)

// The expected values in this file are what curl 7.88 sends and accepts.

// answering serves the same bytes to each request, over TLS if there is a certificate, and reports the request's head.
func answering(t *testing.T, response string, cert *testcert.Cert) (address string, heads <-chan string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	expect.OK(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	seen := make(chan string, 8)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			if cert != nil {
				pair, _ := tls.LoadX509KeyPair(cert.CertFile, cert.KeyFile)
				conn = tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{pair}})
			}
			head := ""
			for reader := bufio.NewReader(conn); err == nil && !strings.HasSuffix(head, "\r\n\r\n"); {
				var line string
				line, err = reader.ReadString('\n')
				head += line
			}
			if secure, ok := conn.(*tls.Conn); ok {
				head += "SNI " + secure.ConnectionState().ServerName + "\r\n"
			}
			seen <- head
			_, _ = io.WriteString(conn, response)
			_ = conn.Close()
		}
	}()
	return listener.Addr().String(), seen
}

const fine = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

var requests = []struct {
	url     string
	headers map[string]string
	// cert is the name in the server's certificate, and sent the lines that it must get.
	cert, sent string
}{
	{"HTTP://API.Test.", nil, "", "GET / HTTP/1.1|Host: API.Test.|Accept: */*"},
	{"http://my_api.test:80?a=b#part", nil, "", "GET /?a=b HTTP/1.1|Host: my_api.test"},
	{"http://api.test:/a/../b/./c//d/", nil, "", "GET /b/c//d/ HTTP/1.1|Host: api.test"},
	{"http://api.test:8080//100%/a%2Fb^c?d=%&e={}", nil, "", "GET //100%/a%2Fb^c?d=%&e={} HTTP/1.1|Host: api.test:8080"},
	{"http://api.test/é?é", nil, "", "GET /%C3%A9?é HTTP/1.1"}, // curl's digits are in lower case.
	{"http://me:a^b%2F@api.test", nil, "", "Authorization: Basic bWU6YV5iLw=="},
	{"http://BÜCHER.test", nil, "", "Host: xn--bcher-kva.test"},
	{"http://bu\u0308cher\u3002test", nil, "", "Host: xn--bcher-kva.test"},
	{"http://%61pi.test", nil, "", "Host: api.test"},
	{"http://127.1", nil, "", "Host: 127.0.0.1"},
	{"http://127.000.000.001", nil, "", "Host: 127.0.0.1"},
	{"http://[::1%25lo]:81", nil, "", "Host: [::1]:81"},
	{"http://[::1%lo]", nil, "", "Host: [::1]"},
	{"http://api.test", map[string]string{"host": "Other.test:1", "X-API-key": "k", "accept": "a/b"}, "", "Host: Other.test:1|X-API-key: k|accept: a/b"},
	{"https://API.Test.:443", nil, "api.test", "Host: API.Test.|SNI api.test"},
	{"https://my_api.test", nil, "my_api.test", "SNI my_api.test"},
	{"https://straße.test", nil, "xn--strae-oqa.test", "Host: xn--strae-oqa.test|SNI xn--strae-oqa.test"},
	{"https://a.b.test", map[string]string{"Host": "other.test"}, "*.b.test", "Host: other.test|SNI a.b.test"},
	{"https://[::1%25lo]", nil, "::1", "Host: [::1]|SNI "},
}

func TestTheRequestIsCurls(t *testing.T) {
	for _, c := range requests {
		t.Run(c.url, func(t *testing.T) {
			spec := Spec{URL: c.url, Headers: c.headers}
			var cert *testcert.Cert
			if c.cert != "" {
				cert = new(testcert.Plain(t, c.cert))
				spec.CAFile = cert.CertFile
			}
			var heads <-chan string
			spec.Connect, heads = answering(t, fine, cert)
			expect.Equal(t, look(t, build(t, spec), generous), "up answered=true ")
			expect.Has(t, "\n"+<-heads, lines(c.sent)...)
		})
	}
}

func lines(sent string) (all []string) {
	for line := range strings.SplitSeq(sent, "|") {
		all = append(all, "\n"+line+"\r\n")
	}
	return all
}

func TestTheNameThatIsLookedUpIsCurls(t *testing.T) {
	address, _ := answering(t, fine, nil)
	_, port, _ := net.SplitHostPort(address)
	for _, spec := range []Spec{
		{URL: "http://Bücher.test:" + port}, {URL: "tcp://bücher.test:" + port}, {URL: "http://api.test:" + port, Connect: "bücher.test"},
		{URL: "http://app.localhost.:" + port}, {URL: "http://0x7f.1:" + port},
	} {
		p := build(t, spec)
		p.dialer.lookup = func(_ context.Context, host string) ([]string, error) {
			if host != "xn--bcher-kva.test" {
				return nil, fmt.Errorf("no such host as %s", host)
			}
			return []string{"127.0.0.1"}, nil
		}
		expect.Equal(t, look(t, p, generous), "up answered=true ")
	}
}

func packed(coding, text string) string {
	var out bytes.Buffer
	var w io.WriteCloser
	switch coding {
	case "gzip":
		w = gzip.NewWriter(&out)
	case "zlib":
		w = zlib.NewWriter(&out)
	case "flate":
		w, _ = flate.NewWriter(&out, 1)
	case "br":
		w = brotli.NewWriter(&out)
	case "zstd":
		w, _ = zstd.NewWriter(&out)
	}
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

// green is long enough that no coding stores it as it is.
var green = "grün" + strings.Repeat(" and well", 50)

func reply(headers, body string) string { return "HTTP/1.1 200 OK\r\n" + headers + "\r\n\r\n" + body }

func chunked(body string) string { return fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(body), body) }

var responses = map[string]string{
	"gzip":                    reply("Content-Encoding: gzip", packed("gzip", green)),
	"x-gzip, chunked":         reply("content-encoding: X-Gzip\r\nTransfer-Encoding: Chunked", chunked(packed("gzip", green))),
	"deflate":                 reply("Content-Encoding: deflate", packed("zlib", green)),
	"bare deflate":            reply("Content-Encoding: deflate", packed("flate", green)),
	"brotli":                  reply("Content-Encoding: br", packed("br", green)),
	"zstd":                    reply("Content-Encoding: zstd", packed("zstd", green)),
	"two codings":             reply("Content-Encoding: gzip, identity\r\nContent-Encoding: br", packed("br", packed("gzip", green))),
	"far longer than we read": reply("Content-Encoding: gzip", packed("gzip", green+strings.Repeat(" ", 1<<20))),
	"a charset as the coding": reply("Content-Encoding: UTF-8", green),
	"Latin-1":                 reply("Content-Type: text/plain; charset=ISO-8859-1", "gr\xfcn"),
	"Latin-1, unmarked":       reply("Server: old", "gr\xfcn"),
	"UTF-8 marked as Latin-1": reply("Content-Type: text/plain; charset=ISO-8859-1", green),
	"UTF-16":                  reply("Content-Type: application/json; charset=utf-16", "g\x00r\x00\xfc\x00n\x00"),
	"UTF-16 by its mark":      reply("Content-Encoding: gzip", packed("gzip", "\xfe\xff\x00g\x00r\x00\xfc\x00n")),
	"UTF-8 with a mark":       reply("Server: IIS", "\ufeff"+green),
	"a charset in the page":   reply("Content-Type: text/html", "<meta charset=macintosh>\ngr\x9fn"),
	"HTTP/1.0 and bare LF":    "HTTP/1.0 200\nServer: script\n\n" + green,
	"chunked twice over":      reply("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", chunked(green)),
	"identity":                reply("Transfer-Encoding: identity", green),
	"chunks of one byte":      reply("Transfer-Encoding: chunked", "5\r\ngrün\r\n"+strings.Repeat("1\r\n \r\n", 40000)+"0\r\n\r\n"),
	"odd headers":             reply("X(y): \x01\r\nX-Folded: a\r\n b\r\nContent-Length : 5", "grün"),
	"large headers":           reply(strings.Repeat("Set-Cookie: "+strings.Repeat("x", 8000)+"\r\n", 30)+"Server: big", green),
}

func TestTheBodyIsMatchedAsText(t *testing.T) {
	for name, response := range responses {
		t.Run(name, func(t *testing.T) {
			address, _ := answering(t, response, nil)
			expect.Equal(t, look(t, build(t, Spec{URL: "http://" + address}), generous), "up answered=true ")
			expect.Equal(t, look(t, build(t, Spec{URL: "http://" + address, BodyMatch: "(?m)^grün"}), generous), "up answered=true ")
			expect.Has(t, look(t, build(t, Spec{URL: "http://" + address, BodyMatch: "^rot"}), generous), "down answered=true")
		})
	}
}

func TestABodyThatWeCannotReadIsNoEvidenceButABrokenAnswerIs(t *testing.T) {
	for response, want := range map[string]string{
		reply("Content-Encoding: compress", "\x1f\x9d\x90"):                 "unknown answered=true cannot decode",
		reply("Content-Encoding: gzip", "\x1f\x8b\xff\xff"):                 "unknown answered=true cannot decode",
		reply("Content-Length: 9", "grün"):                                  "down answered=true connection closed",
		reply("Transfer-Encoding: chunked", "9\r\ngrün"):                    "down answered=true connection closed",
		reply("Content-Encoding: gzip\r\nContent-Length: 99", "\x1f\x8b\b"): "down answered=true connection closed",
		"HTTP/1.1 200 OK\r\nServer":                                         "down answered=false connection closed",
		"SSH-2.0-OpenSSH\r\n":                                               "down answered=false the answer is not HTTP",
	} {
		address, _ := answering(t, response, nil)
		expect.Has(t, look(t, build(t, Spec{URL: "http://" + address, BodyMatch: "grün"}), generous), want)
	}
}

func TestARenewedAuthorityIsUsed(t *testing.T) {
	cert := testcert.New(t, "api.test", time.Now().Add(time.Hour))
	address, _ := answering(t, fine, &cert)
	p := build(t, Spec{URL: "https://api.test", Connect: address, CAFile: cert.CertFile, CertFile: cert.CertFile, KeyFile: cert.KeyFile})
	next := testcert.New(t, "api.test", time.Now().Add(9*time.Hour))
	cert.Renew(t, next)
	result := p.Check(t.Context())
	expect.Equal(t, result.State, Up)
	expect.Equal(t, result.CertExpiry, next.Pair.Leaf.NotAfter)
}
