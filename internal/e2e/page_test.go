package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

var screenshots = flag.String("screenshots", "", "a folder for pictures of the dashboard")

type browser struct {
	*rig
	tab context.Context
}

func (r *rig) browse() browser {
	r.t.Helper()
	// No name resolves, so neither the page nor the browser can reach beyond loopback.
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	allocator, stop := chromedp.NewExecAllocator(r.ctx, options...)
	r.t.Cleanup(stop)
	tab, stop := chromedp.NewContext(allocator)
	r.t.Cleanup(stop)
	b := browser{r, tab}
	b.do(chromedp.Navigate("http://" + r.Listen))
	return b
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	b.ok(chromedp.Do(b.tab, actions...))
}

func (b browser) eval(script string) string {
	b.t.Helper()
	result, err := chromedp.Run(b.tab, chromedp.Evaluate[string]("String("+script+")"))
	b.ok(err)
	return result
}

func (b browser) shows(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("%q in %s", text, selector), func() bool {
		return strings.Contains(b.eval(fmt.Sprintf("document.querySelector(%q+':not([hidden])')?.innerText", selector)), text)
	})
}

func (b browser) enter(selector, text string) {
	b.t.Helper()
	b.eval(fmt.Sprintf("document.querySelector(%q).value = ''", selector))
	b.do(chromedp.SendKeys(chromedp.CSS(selector), text))
}

func (b browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// tabTo reaches an element as a person without a mouse does.
func (b browser) tabTo(id string) {
	b.t.Helper()
	for range 40 {
		if b.do(chromedp.KeyEvent(kb.Tab)); b.eval("document.activeElement.id") == id {
			return
		}
	}
	b.t.Fatalf("the Tab key does not reach %s", id)
}

// view checks that nothing spills sideways at a size, and returns the background's colour.
func (b browser) view(name string, width int64, scheme string) string {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(width, 760))
	_, err := chromedp.Call(b.tab, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
	b.ok(err)
	expect.Equal(b.t, b.eval("document.documentElement.scrollWidth <= innerWidth"), "true")
	if *screenshots != "" {
		shot := chromedp.FullScreenshot(100)
		if b.eval("document.querySelector('dialog')?.open") == "true" {
			shot = chromedp.CaptureScreenshot()
		}
		picture, err := chromedp.Run(b.tab, shot)
		b.ok(err)
		b.ok(os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o644))
	}
	return b.eval("getComputedStyle(document.body).backgroundColor")
}

func TestThePage(t *testing.T) {
	r := watching(t, "[state]", "[check]\ninterval = \"2s\"\n[state]")
	b := r.browse()
	b.shows("#state", "Watching")
	b.shows("#sites .active", "helsinki")
	b.shows("#sites", "Replication from helsinki to nuremberg;")
	b.shows("#facts .good", "clear")
	b.shows("#readiness", "checks passed")
	b.click("#not-proven")
	b.shows("#readiness", "that the routing key is valid")
	expect.Equal(t, b.view("watching", 1000, "light") != b.view("watching-phone", 360, "dark"), true)

	// A control needs the typed word and the token.
	b.click("#do-pause")
	b.enter("#reason", "<script>x</script>")
	b.enter("#by", "ops")
	b.enter("#token", "wrong")
	b.enter("#typed", "paus")
	expect.Equal(t, b.eval("document.querySelector('#confirm').disabled"), "true")
	b.enter("#typed", "pause")
	b.click("#confirm")
	b.shows("#answer", "token is missing or wrong")
	b.enter("#token", r.Env["FAILOVER_TOKEN"])
	b.enter("#typed", "pause")
	b.click("#confirm")
	b.shows("#sentence", "<script>x</script>")

	// A hold is shown before it can be overridden.
	r.west.Kubernetes.Inject(standin.RateLimit, "PATCH", -1)
	r.destroy(r.east)
	b.shows("#pages", "[paused]")
	b.click("#do-failover")
	b.enter("#reason", "the site is gone")
	b.click("#confirm")
	b.shows("#answer", "paused")
	b.shows("#plan", "deployment/api: 0 -> 2")
	expect.Equal(t, b.eval("document.querySelector('#typed-row').hidden"), "true")
	b.view("dialog-phone", 360, "light")
	r.untouched()
	b.click("#force")
	b.click("#confirm")
	b.shows("#answer", "This overrides")
	b.enter("#typed", "nuremberg")
	b.click("#confirm")
	b.shows("#state", "Failing over")
	b.shows("#run", "deployment/api: 0 -> 2")
	b.view("running-phone", 360, "dark")
	r.west.Kubernetes.Heal()
	b.shows("#state", "Failed over")
	b.shows("#sites .active", "nuremberg")
	b.shows("#history", "Failover from helsinki to nuremberg")
	expect.Equal(t, b.eval("document.querySelectorAll('.strip .good').length > 3"), "true")
	expect.Equal(t, b.eval("performance.getEntriesByType('resource').every((e) => e.name.startsWith(location.origin))"), "true")
	b.shows("#probes .active .probe .good", "up")
	b.view("failed-over", 1000, "dark")

	// A step of hours leaves room for one of a second, and a step of seconds is drawn to scale.
	b.eval(`import("./run.js").then((run) => { window.story = run.story })`)
	b.until("the module", func() bool { return b.eval("typeof story") == "function" })
	const share = `story({steps: [[0, %[1]d], [%[1]d, %[1]d + 1]].map(([from, to]) => ({name: "x", status: "done",
		started_at: new Date(1e12 + from * 1000).toJSON(), ended_at: new Date(1e12 + to * 1000).toJSON()}))})
		.flat().find((node) => node?.className === "steps").querySelector(".bar").style.getPropertyValue("--to")`
	expect.Equal(t, []string{b.eval(fmt.Sprintf(share, 3*3600)), b.eval(fmt.Sprintf(share, 19))}, []string{"0.25", "0.95"})

	r.stop()
	b.shows("#lost", "Lost contact with the daemon")
	expect.Equal(t, b.eval("[...document.querySelectorAll('.action')].every((b) => b.disabled)"), "true")
	b.view("lost", 1000, "light")
	r.start()
	b.until("the banner to go", func() bool { return b.eval("document.querySelector('#lost').hidden") == "true" })
}

func TestADrillAndAFailbackFromThePage(t *testing.T) {
	r := watching(t, brisk(withoutDatabase...)...)
	b := r.browse()
	b.shows("#facts", "none yet")
	order := func(command, plan, word string) {
		b.click("#do-" + command)
		b.enter("#reason", "quarterly")
		b.enter("#by", "ops")
		b.enter("#token", r.Env["FAILOVER_TOKEN"])
		b.click("#confirm")
		b.shows("#plan", plan)
		b.view(command+"-phone", 360, "light")
		b.enter("#typed", word)
		b.click("#confirm")
	}
	order("drill", "stay at nuremberg for 10m0s", "nuremberg")
	b.shows("#sentence", "nuremberg is active for a drill")
	order("failback", "replicas 2 -> 0", "helsinki")
	b.shows("#facts", time.Now().UTC().Format("2006-"))
	b.shows("#state", "Watching")
	expect.Equal(t, []any{r.Resolve().Name, r.west.Serving("api")}, []any{"helsinki", false})
}
