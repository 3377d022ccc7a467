package courier

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"unicode/utf8"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/remote"
)

// recorder answers for every host. When it refuses, it quotes the request.
type recorder struct {
	mu       sync.Mutex
	status   int
	requests []string
	body     string
}

func (r *recorder) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	body, _ := io.ReadAll(request.Body)
	seen := fmt.Sprintf("%s %s%s %v %s", request.Method, request.Host, request.RequestURI, request.Header, body)
	if r.requests, r.body = append(r.requests, seen), string(body); r.status != 0 {
		http.Error(w, seen, r.status)
	}
}

func record(t *testing.T) *recorder {
	r, saved := &recorder{}, transport
	server := httptest.NewTLSServer(r)
	roots := server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
	transport = &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots, ServerName: "example.com"},
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
		},
	}
	t.Cleanup(func() { server.Close(); transport = saved })
	return r
}

const workflow = "https://flow.test/workflows/s3cret-id/invoke?sp=%2Frun&sig=s3cret-sig"

func TestEachServiceGetsItsRequestAndKeepsItsSecret(t *testing.T) {
	r := record(t)
	for _, c := range []struct {
		url   string
		limit int
		want  []string
	}{
		{"discord://s3cret@123?thread_id=7", 2000, []string{"POST discord.com/api/webhooks/123/s3cret?thread_id=7&wait=true", `"allowed_mentions":{"parse":[]}`}},
		{"googlechat://chat.test/v1/spaces/A/messages?key=s3cret-key&token=s3cret%3D", 4096, []string{"chat.test/v1/spaces/A/messages?key=s3cret-key&token=s3cret%3D", `"text":"shop: (users/all`}},
		{"teams://?host=" + url.QueryEscape(workflow), 4000, []string{strings.TrimPrefix(workflow, "https://"), `"contentType":"application/vnd.microsoft.card.adaptive"`, `"type":"TextRun","text":"Look."`}},
		{"teams://?host=" + workflow, 4000, []string{strings.TrimPrefix(workflow, "https://") + " "}},
		{"telegram://12345:s3cret@telegram?chats=-100:9", 4096, []string{"api.telegram.org/bot12345:s3cret/sendMessage", `"chat_id":"-100","message_thread_id":9`}},
		{"ntfy://:s3cret@ntfy.test/s3cret-topic", 4096, []string{"POST ntfy.test/s3cret-topic", "Basic OnMzY3JldA==", "Priority:[5]", "Title:[shop: critical]"}},
		{"NTFY://ntfy.test/s3cret-topic?Token=s3cret&tags=fire", 4096, []string{"Bearer s3cret", "Tags:[fire]"}},
		{"gotify://push.test/sub/s3cret/", 16000, []string{"POST push.test/sub/message", "X-Gotify-Key:[s3cret]", `"priority":8`}},
		{"pushover://shoutrrr:s3cret@s3cretUser/?devices=a,b", 1024, []string{"api.pushover.net/1/messages.json", `"token":"s3cret","user":"s3cretUser","device":"a,b"`}},
		{"generic://hook.test/s3cret?template=json&messagekey=text&$room=ops&@authorization=Bearer%20s3cret-2&k=s3cret-3", 16000, []string{"hook.test/s3cret?k=s3cret-3 ", "Authorization:[Bearer s3cret-2]", `"room":"ops","text":"shop`}},
		{"generic+https://hook.test/s3cret", 16000, []string{"text/plain", "] shop: "}},
	} {
		t.Run(c.url, func(t *testing.T) {
			courier, note := one(t, c.url), Note{Title: "shop: critical", News: "shop: <users/all> is down", Advice: "\nLook.", Level: Critical}
			r.status, r.requests = 0, nil
			_, _, err := courier.Probe(t.Context())
			expect.OK(t, err)
			expect.Lacks(t, r.requests, "POST")
			expect.OK(t, courier.Deliver(t.Context(), note))
			expect.Has(t, r.requests, c.want...)

			for status, final := range map[int]bool{http.StatusNotFound: true, http.StatusTooManyRequests: false, http.StatusFound: false} {
				r.status = status
				err = courier.Deliver(t.Context(), note)
				expect.Has(t, err, fmt.Sprint("HTTP ", status))
				expect.Lacks(t, err, "s3cret", "OnMzY3JldA")
				expect.Equal(t, remote.Refused(err), final)
			}

			r.status, note.News = 0, strings.Repeat("é", 20000)
			expect.OK(t, courier.Deliver(t.Context(), note))
			expect.Has(t, r.body, "é...", "Look.")
			size := 2*strings.Count(r.body, "é") + len("...\nLook.")
			expect.Equal(t, []bool{size <= c.limit, size > c.limit*9/10, utf8.ValidString(r.body), r.body[0] != '{' || json.Valid([]byte(r.body))}, []bool{true, true, true, true})
		})
	}
}

func TestEachTelegramChatIsItsOwnDestination(t *testing.T) {
	r := record(t)
	chats, err := Parse("telegram://1:s3cret@telegram?chats=@ops,42")
	expect.OK(t, err)
	expect.Equal(t, len(chats), 2)
	r.status = http.StatusBadRequest
	_, _, err = chats[1].Probe(t.Context())
	expect.Has(t, err, "HTTP 400", "getChat?chat_id=42")
	expect.Lacks(t, []string{err.Error(), chats[0].Address}, "s3cret")
}

func TestABadURLIsExplainedAndNotShown(t *testing.T) {
	for address, want := range map[string]string{
		"s3cret":                                        "begin it with one of discord://",
		"https://hooks.test/s3cret":                     "not the URL of a known service",
		"smtp://me:s3cret/x@mail.test":                  "percent-encode",
		"smtp://me:1#s3cret@mail.test":                  "percent-encode",
		"smtp://me:1/s3cret@h" + envelope:               "write it like smtp://USER",
		"smtp://mail.test/?from=s3cret@a.b":             "lacks a part",
		"smtp://h/?from=a@b.c&to=s3cret":                "not a mail address",
		"smtp://h/?from=a@b.c&to=a@b.c%0D%0ABcc:s3cret": "not a mail address",
		"smtp://h" + envelope + "&auth=s3cret":          "use one of auto, none, plain",
		"smtp://h" + envelope + "&s3cret=1":             "it takes from, to, fromname",
		"ntfy://s3cret":                                 "ntfy://USER:PASSWORD@HOST/TOPIC",
		"ntfy://h/t?disabletls=s3cret":                  "use yes or no",
		"ntfy://h/s3cret?a=%zz":                         "cannot be read",
		"telegram://s3cret@telegram?chats=1":            "BOT_TOKEN",
		"telegram://1:s3cret@telegram":                  "chats=CHAT",
		"teams://s3cret@tenant/a/b?host=x.office.test":  "WORKFLOW_URL",
		"discord://123@s3cret":                          "TOKEN@WEBHOOK_ID",
		"generic://h/?@a%20b=s3cret":                    "header",
	} {
		_, err := Parse(address)
		expect.Has(t, err, want)
		expect.Lacks(t, err, "s3cret")
	}
}
