package e2e

import (
	"encoding/json"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// screen returns what status prints, with the folding undone, once it has seen that it fits a terminal.
func (r *rig) screen() string {
	r.t.Helper()
	p := r.spawn(r.Command(r.ctx, binary, "status"))
	text := r.wait(0, p)
	for line := range strings.SplitSeq(p.Output(), "\n") {
		if utf8.RuneCountInString(line) > 80 {
			r.t.Errorf("wider than 80 columns: %s", line)
		}
	}
	return text
}

// onTerminal runs a command on one of 12 lines. The harness does not see its output, because it allows no escapes.
func (r *rig) onTerminal(args ...string) *lab.Process {
	r.t.Helper()
	inner := r.Command(r.ctx, binary, args...)
	cmd := exec.CommandContext(r.ctx, "script", "-qfc", "stty rows 12 cols 80; exec "+strings.Join(inner.Args, " "), "/dev/null")
	cmd.Env, cmd.Dir = append(inner.Environ(), "TERM=xterm", "SHELL=/bin/sh"), inner.Dir
	p, err := lab.Spawn(cmd)
	r.ok(err)
	r.t.Cleanup(func() { p.Stop(syscall.SIGKILL) })
	return p
}

func TestAnIncidentAsAPersonSeesIt(t *testing.T) {
	r := watching(t, `mode    = "auto"`, `mode = "approve"`)
	b := r.browse()
	b.shows("#facts", "ready")
	b.shows("#summary.good", "Nothing to do")
	expect.Has(t, r.screen(), "OK helsinki is healthy. next Nothing to do.", "traffic all none database primary, timeline 1 replica, timeline 1",
		"helsinki -> nuremberg, streaming; lag at most")
	plain, lines := r.spawn(r.Command(r.ctx, binary, "status", "--watch")), r.spawn(r.Command(r.ctx, binary, "status", "--watch", "--json"))
	terminal := r.onTerminal("status", "--watch")
	printed := func(p *lab.Process, text string) {
		t.Helper()
		r.until("status --watch to print "+text, func() bool { return strings.Contains(p.Output(), text) })
	}
	printed(plain, "helsinki is healthy")
	printed(lines, `"severity":"ok"`)
	r.until("three frames", func() bool { return strings.Count(terminal.Output(), "\x1b[J") >= 3 })
	frame := strings.Split(terminal.Output(), "\x1b[H")[1]
	expect.Equal(t, []any{strings.HasPrefix(frame, "OK"), strings.Count(frame, "\n")}, []any{true, 11})

	// The approval shows what is being decided, and the focus outlives the rebuilding of its section.
	b.tabTo("passed")
	r.destroy(r.east)
	b.shows("#summary.bad #approval", "makes nuremberg take the writes")
	b.shows("#approval", "Expected data loss")
	b.shows("#readiness", "older than the present trouble")
	expect.Equal(t, b.eval("[document.activeElement.id, document.querySelectorAll('#readiness .good').length]"), "passed,0")
	b.shows("#facts", "not checked since")
	expect.Has(t, r.screen(), `CRITICAL helsinki is down. next failover-monitor approve --reason "..."`, "evidence", "data loss", "XXX down", "not checked since")
	b.shows("#pages", "Runbook: holds, awaiting_approval")
	expect.Has(t, r.get("/"+b.eval("document.querySelector('#pages a').getAttribute('href')")), `id="awaiting_approval"`)
	b.view("approval-phone", 360, "light")
	b.tabTo("copy")
	b.do(chromedp.KeyEvent(kb.Enter))
	expect.Equal(t, b.eval("getSelection()"), `failover-monitor approve --reason "..."`)
	confirm := func(command, word string) {
		t.Helper()
		b.shows("#next #do-"+command+".likely", word)
		b.tabTo("do-" + command)
		b.do(chromedp.KeyEvent(kb.Enter))
		b.eval("document.querySelector('#by').value = document.querySelector('#token').value = ''")
		b.do(chromedp.KeyEvent(strings.Join([]string{"woken", "ops", r.Env["FAILOVER_TOKEN"], word}, kb.Tab)))
		b.view(command+"-dialog-phone", 360, "dark")
		b.do(chromedp.KeyEvent(kb.Enter))
	}
	confirm("approve", "nuremberg")
	b.shows("#summary.warn", "nuremberg has taken over")
	b.shows("#sites", "Traffic goes to nuremberg")
	expect.Equal(t, b.eval("document.activeElement.id"), "summary")

	r.stop()
	printed(plain, "CRITICAL. The daemon is not running")
	r.start()

	r.ok(r.Revive(r.ctx, r.east))
	b.shows("#summary.bad", "Two databases take writes")
	b.shows(".site.stray", "helsinki")
	b.view("two-writable-phone", 360, "light")
	expect.Has(t, r.screen(), "CRITICAL Two databases take writes", "STRAY primary, timeline 1 primary, timeline 2")
	printed(plain, "helsinki database: STRAY primary")
	printed(terminal, "Two databases take writes")
	printed(lines, `"stray":true`)
	confirm("fence", "helsinki")
	b.shows("#sites", "fenced, so it takes no writes")
	expect.Equal(t, r.writable(r.east), false)

	expect.Equal(t, []int{plain.Stop(syscall.SIGINT), lines.Stop(syscall.SIGINT)}, []int{0, 0})
	expect.Equal(t, strings.Count(plain.Output(), "breaker: LATCHED"), 1)
	for line := range strings.Lines(lines.Output()) {
		expect.Equal(t, json.Valid([]byte(line)) || strings.Contains(line, "still trying"), true)
	}
}
