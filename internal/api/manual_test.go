package api

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/text"

	"failover-monitor/internal/lab/expect"
)

func get(handler http.Handler, path string) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	handler.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
	return answer
}

func TestEveryLinkOfTheServedRunbooksLeadsSomewhere(t *testing.T) {
	handler := Handler(nil, "", Bearer(func() string { return "secret" }))
	links := regexp.MustCompile(`href="([^":]+)"`)
	bodies := map[string]string{}
	body := func(path string) string {
		if bodies[path] == "" {
			answer := get(handler, path)
			expect.Equal(t, []any{path, answer.Code}, []any{path, http.StatusOK})
			bodies[path] = answer.Body.String()
		}
		return bodies[path]
	}
	names, _ := fs.Glob(shelves["runbooks"], "*.md")
	for _, name := range names {
		path := "/runbooks/" + strings.TrimSuffix(name, ".md")
		for _, link := range links.FindAllStringSubmatch(body(path), -1) {
			target, err := (&url.URL{Path: path}).Parse(link[1])
			expect.OK(t, err)
			if there := body(target.Path); target.Fragment != "" && !strings.Contains(there, ` id="`+target.Fragment+`"`) {
				t.Errorf("%s links to %s, which has no such heading", path, target)
			}
		}
	}
	names, _ = fs.Glob(shelves["docs"], "*.md")
	for _, name := range names {
		expect.Lacks(t, body("/docs/"+name), " style=", "raw HTML omitted", `href="../grants`)
	}
	expect.Has(t, body("/docs/operating"), "prometheus/alerts.yml")
	expect.Has(t, body("/runbooks/"), `<a href="failover.md">`, "<table>")
	expect.Has(t, body("/runbooks/holds"), `<h2 id="never_seen_healthy">`)
	for _, path := range []string{"/runbooks/nothing", "/runbooks/runbooks.go", "/runbooks/..%2Fdocs%2Fguard", "/docs/README"} {
		answer := get(handler, path)
		expect.Equal(t, answer.Code, http.StatusNotFound)
		expect.Has(t, answer.Body.String(), "the list of runbooks")
	}
}

func TestHeadingsHaveGitHubsAnchors(t *testing.T) {
	source := []byte("# Mail, chat & `no_lease`\n## Step 2: [Über](x.md)-all\n## Again\n## Again\n")
	markdown := goldmark.New()
	root := markdown.Parser().Parse(text.NewReader(source))
	expect.Equal(t, anchor(root, source), "Mail, chat & no_lease")
	var out strings.Builder
	expect.OK(t, markdown.Renderer().Render(&out, source, root))
	expect.Has(t, out.String(), `id="mail-chat--no_lease"`, `id="step-2-über-all"`, `id="again"`, `id="again-1"`)
}
