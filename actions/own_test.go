package actions_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/exec"
	"failover-monitor/actions/smoke"
	"failover-monitor/actions/webhook"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/remote"
)

// script returns a bench for shell scripts that share the file $LOG, and a way to read that.
func script(t *testing.T, command, plan, verify string) (*bench, func() string) {
	log := filepath.Join(t.TempDir(), "log")
	sh := func(text string) []string {
		if text == "" {
			return nil
		}
		return []string{"sh", "-c", text}
	}
	settings := &exec.Settings{Command: sh(command), Plan: sh(plan), Verify: sh(verify), Env: map[string]string{"LOG": log}, Role: "promote"}
	return benchFor(t, settings, actions.Site{}, actions.Site{}), func() string { data, _ := os.ReadFile(log); return string(data) }
}

func TestExecGetsTheFactsAndNoSecrets(t *testing.T) {
	t.Setenv("CF_API_TOKEN", "hunter2")
	b, log := script(t, `env >"$LOG"; head -c 5000000 /dev/zero | tr '\0' x; echo; seq 100`, `echo "would promote $FAILOVER_TO"`, "")
	expect.Equal(t, b.plan(t, toWest).Changes[1], "would promote west")
	expect.Equal(t, log(), "")
	step := b.run(t).Steps[0]
	expect.Has(t, log(), "FAILOVER_FROM=east", "FAILOVER_TO=west", "FAILOVER_KIND=automatic", "FAILOVER_STEP=promote")
	expect.Lacks(t, log(), "hunter2")
	expect.Equal(t, []any{step.Status, len(step.Notes), step.Notes[9].Text}, []any{actions.Done, 10, "100"})
}

func TestExecRepeatsOnlyWhenAskedTo(t *testing.T) {
	const note = `echo ran >>"$LOG"; `
	for name, c := range map[string]struct {
		command, verify, result string
		runs                    int
	}{
		"a failure is final":        {note + "echo oops; exit 3", "", "exit status 3: oops", 1},
		"75 asks again":             {note + `[ $(wc -l <"$LOG") = 3 ] || exit 75`, "", "succeeded", 3},
		"so does a SIGTERM":         {note + `[ $(wc -l <"$LOG") = 2 ] || kill -s TERM $$`, "", "succeeded", 2},
		"even to its child":         {note + `[ $(wc -l <"$LOG") = 2 ] || { sh -c 'kill -s TERM $$'; exit; }`, "", "succeeded", 2},
		"verify waits":              {note + `(sleep 0.3; touch "$LOG.done") >/dev/null 2>&1 &`, `[ -e "$LOG.done" ]`, "verified", 1},
		"verify finds it done":      {note, "true", "verified", 0},
		"verify catches a false ok": {note, "false", "not verified", 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, log := script(t, c.command, "", c.verify)
			expect.Has(t, b.run(t).Steps[0].Result, c.result)
			expect.Equal(t, strings.Count(log(), "ran"), c.runs)
		})
	}
}

func TestExecIsKilledWithItsChildrenAtTheDeadline(t *testing.T) {
	b, log := script(t, `sleep 600 & echo $! >"$LOG"; wait`, "", "")
	b.Plan[0].Timeout = 2 * time.Second
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "killed at its deadline")
	state, _ := os.ReadFile("/proc/" + strings.TrimSpace(log()) + "/stat")
	expect.Lacks(t, string(state), "(sleep) S")
}

func TestExecSettings(t *testing.T) {
	_, problems := (&exec.Settings{Command: []string{"systemctl restart pooler"}}).Build(nil)
	expect.Has(t, problems, "no shell splits this")
	b := benchFor(t, &exec.Settings{Command: []string{"/absent"}}, actions.Site{}, actions.Site{})
	expect.Has(t, b.plan(t, toWest).Findings, "/absent")
}

// A command that catches the service manager's signal can end before the daemon has acted on its own.
func TestAnExecThatFailsAsTheServiceStopsIsNotFinal(t *testing.T) {
	b, log := script(t, `echo $$ >"$LOG"; exit 1`, "", "")
	ctx, stop := context.WithCancel(t.Context())
	go func() {
		defer stop()
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			if pid, err := strconv.Atoi(strings.TrimSpace(log())); err == nil && syscall.Kill(pid, 0) != nil {
				return
			}
		}
	}()
	err := b.Plan[0].Step.Apply(ctx, actions.Move{Cross: func() error { return nil }})
	expect.Equal(t, []bool{err != nil, remote.Refused(err)}, []bool{true, false})
}

// ownCauses words the causes of a survey's findings, with a mark on warnings.
func ownCauses(t *testing.T, settings actions.Settings) string {
	plan := benchFor(t, settings, actions.Site{}, actions.Site{}).plan(t, actions.Move{From: "east", To: "west", Survey: true})
	expect.Equal(t, len(plan.Unproven), 1)
	var causes []string
	for _, f := range plan.Findings {
		causes = append(causes, map[bool]string{true: "?"}[f.Warning]+f.Cause)
	}
	return strings.Join(causes, " ")
}

func TestACheckFindsACommandThatWouldNotDoItsWork(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "as under the unit")
	t.Chdir(t.TempDir())
	file := func(name, text string) []string {
		expect.OK(t, os.WriteFile(name, []byte(text), 0o755))
		path, err := filepath.Abs(name)
		expect.OK(t, err)
		return []string{path}
	}
	good := file("good", "#!/usr/bin/env sh\nexit 1\n")
	for name, c := range map[string]struct {
		exec.Settings
		want string
	}{
		"sound":                {exec.Settings{Command: good, Verify: []string{"false"}, Role: "promote"}, ""},
		"relative to the user": {exec.Settings{Command: []string{"./good"}}, "missing/command"},
		"no first line":        {exec.Settings{Command: file("bare", "echo hello\n")}, "interpreter/command"},
		"saved on Windows":     {exec.Settings{Command: file("crlf", "#!/bin/sh\r\n")}, "interpreter/command"},
		"no interpreter":       {exec.Settings{Command: file("old", "#!/absent/python\n")}, "interpreter/command"},
		"none for env":         {exec.Settings{Command: good, Verify: file("env", "#!/usr/bin/env absent-python\n")}, "interpreter/verify"},
		"verify lacks a tool":  {exec.Settings{Command: good, Verify: []string{"sh", "-c", "absent-tool"}}, "missing/verify"},
		"verify always passes": {exec.Settings{Command: good, Verify: []string{"true"}, Role: "fence"}, "verified"},
		"verify names the run": {exec.Settings{Command: good, Verify: []string{"sh", "-c", `test -e "/$FAILOVER_RUN"`}, Role: "promote"}, ""},
		"work done ahead":      {exec.Settings{Command: good, Verify: []string{"true"}, Role: "prepare"}, ""},
		"the plan fails":       {exec.Settings{Command: good, Plan: []string{"false"}}, "plan"},
	} {
		expect.Equal(t, name+": "+ownCauses(t, &c.Settings), name+": "+c.want)
	}
	expect.Has(t, ownCauses(t, &exec.Settings{Command: file("sudo", "#!/bin/sh\n")}), "privileges/command")
}

func TestAFenceMayVerifyWhileItsSiteIsDown(t *testing.T) {
	stopped := serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for _, settings := range []actions.Settings{
		&exec.Settings{Command: []string{"true"}, Verify: []string{"true"}, Role: "fence"},
		&webhook.Settings{URL: stopped, VerifyURL: stopped, Role: "fence"},
	} {
		for answer, want := range map[error][]string{nil: {"verified"}, io.EOF: nil} {
			east := actions.Site{Probes: map[string]func(context.Context) error{"api": func(context.Context) error { return answer }}}
			expect.Equal(t, causes(t, benchFor(t, settings, east, actions.Site{}).plan(t, checkWest)), want)
		}
	}
}

func TestACheckFindsAWebhookThatWouldNotDoItsWork(t *testing.T) {
	var posts atomic.Int32
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status, err := strconv.Atoi(r.URL.Path[1:])
		if err != nil {
			posts.Add(1)
			return
		}
		w.WriteHeader(status)
	})
	live, untrusted, closed := serve(t, handler), httptest.NewTLSServer(handler), httptest.NewServer(nil)
	defer untrusted.Close()
	closed.Close()
	bySite := func(west string) map[string]string { return map[string]string{"east": live, "west": west} }
	for name, c := range map[string]struct {
		webhook.Settings
		want string
	}{
		"sound":                {webhook.Settings{URL: live, VerifyURL: live + "/404", Role: "promote"}, ""},
		"nothing listens":      {webhook.Settings{URL: closed.URL, Role: "prepare"}, "unreachable"},
		"or not yet":           {webhook.Settings{URLs: bySite(closed.URL), Role: "prepare"}, "?unreachable"},
		"which cannot promote": {webhook.Settings{URLs: bySite(closed.URL), Role: "promote"}, "unreachable"},
		"a bad certificate":    {webhook.Settings{URLs: bySite(untrusted.URL), Role: "prepare"}, "unreachable"},
		"a token with a break": {webhook.Settings{URL: live, Headers: map[string]string{"Token": "a\n"}}, "header/Token"},
		"verify has moved":     {webhook.Settings{URL: live, VerifyURL: live + "/301"}, "verify"},
		"verify always passes": {webhook.Settings{URL: live, VerifyURL: live + "/200", Role: "route"}, "verified"},
	} {
		expect.Equal(t, name+": "+ownCauses(t, &c.Settings), name+": "+c.want)
	}
	expect.Equal(t, posts.Load(), 0)
}

// endpoint is a user's service, with a path for each site.
type endpoint struct {
	mu    sync.Mutex
	posts []string
	// fail holds the statuses of the next posts. Zero does the work and drops the reply.
	fail []int
}

func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	e.mu.Lock()
	defer e.mu.Unlock()
	body, _ := io.ReadAll(r.Body)
	status := http.StatusAccepted
	switch {
	case r.Header.Get("Authorization") != "Bearer good":
		status = http.StatusUnauthorized
	case r.Method == http.MethodGet:
		fmt.Fprintf(w, "done=%t", strings.Contains(fmt.Sprint(e.posts), r.URL.Path))
		return
	case len(e.fail) > 0:
		status, e.fail = e.fail[0], e.fail[1:]
	}
	if status < http.StatusMultipleChoices {
		e.posts = append(e.posts, fmt.Sprint(r.URL.Path, " ", r.Header.Get("Idempotency-Key"), " ", string(body)))
	}
	if status == 0 {
		panic(http.ErrAbortHandler)
	}
	w.WriteHeader(status)
}

func (e *endpoint) bench(t *testing.T, role, token string) *bench {
	base := serve(t, e)
	urls := map[string]string{"east": base + "/east", "west": base + "/west"}
	settings := &webhook.Settings{URLs: urls, VerifyURLs: urls, VerifyMatch: "done=true", Role: role, Headers: map[string]string{"Authorization": "Bearer " + token}}
	return benchFor(t, settings, actions.Site{}, actions.Site{})
}

func TestWebhook(t *testing.T) {
	for role, path := range map[string]string{"promote": "/west", "fence": "/east"} {
		e := &endpoint{fail: []int{503, 429, 0}}
		b := e.bench(t, role, "good")
		expect.Has(t, b.plan(t, toWest).Changes, "POST to 127.0.0.1")
		expect.Equal(t, statuses(b.run(t)), "complete: done")
		expect.Equal(t, len(e.posts), 1)
		expect.Has(t, e.posts[0], path+" //"+role, `"from":"east"`, `"to":"west"`)
	}
	b := new(endpoint).bench(t, "promote", "bad")
	_, err := b.Plan[0].Step.Plan(t.Context(), toWest)
	expect.Has(t, err, "HTTP 401")
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "HTTP 401")

	_, problems := (&webhook.Settings{URL: "http://127.0.0.1:1", Role: "fence"}).Build(nil)
	expect.Has(t, problems, "a fence needs a URL")
}

func TestSmokeWaitsForTheProbesAndThenForTheResolvers(t *testing.T) {
	for _, addresses := range [][]string{{"198.51.100.1", "2001:db8::2"}, {"lb.west.test"}} {
		var looks, queries atomic.Int32
		resolver, err := standin.Resolver(func(string) []string {
			if queries.Add(1) <= 6 {
				return []string{"198.51.100.1", "2001:db8::1"} // One record is stale.
			}
			return addresses
		})
		expect.OK(t, err)
		defer resolver.Close()
		west := actions.Site{Addresses: addresses, Probes: map[string]func(context.Context) error{"api": func(context.Context) error {
			if looks.Add(1) == 1 {
				return errors.New("HTTP 503")
			}
			return nil
		}}}
		settings := &smoke.Settings{Resolvers: []string{resolver.LocalAddr().String()}, Names: []string{"API.example.com."}}
		b := benchFor(t, settings, actions.Site{Addresses: []string{"192.0.2.1"}}, west)
		expect.Has(t, b.plan(t, actions.Move{From: "east", To: "west", Survey: true}), "now 198.51.100.1, 2001:db8::1", "is not the addresses of east", "that the resolvers follow")
		expect.Equal(t, statuses(b.run(t)), "complete: done")
		expect.Equal(t, []int32{looks.Load(), queries.Load()}, []int32{4, 8})
	}
}

func TestTimeToRecoverEndsWithTheProof(t *testing.T) {
	start := time.Unix(1000, 0)
	step := func(role actions.Role, status actions.Status, seconds int64) actions.StepRecord {
		return actions.StepRecord{Role: role, Status: status, EndedAt: time.Unix(1000+seconds, 0)}
	}
	recovery := func(steps ...actions.StepRecord) string {
		return fmt.Sprint(actions.Run{OutageAt: start, StartedAt: start, Steps: steps}.Recovery())
	}
	route := step(actions.Route, actions.Done, 5)
	expect.Equal(t, recovery(route, step(actions.Report, actions.Done, 9)), "5s true")
	expect.Equal(t, recovery(route, step(actions.Prove, actions.Done, 8), step(actions.Prepare, actions.Done, 60)), "8s true")
	expect.Equal(t, recovery(route, step(actions.Prove, actions.Failed, 8)), "0s false")
}
