package monitor_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor"
	"failover-monitor/probes"
)

// pager keeps what it is sent.
type pager struct {
	channel
	mu   sync.Mutex
	sent []string
}

func (p *pager) Send(_ context.Context, m alert.Message) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sent = append(p.sent, strings.TrimSpace(string(m.Action)+" "+m.Key+" "+m.Edition))
	return nil
}

// within returns what it is sent from now until some time has passed.
func (p *pager) within(d time.Duration) (sent []string) {
	time.Sleep(d)
	p.mu.Lock()
	defer p.mu.Unlock()
	sent, p.sent = p.sent, nil
	return sent
}

func paging(e *monitor.Estate) *pager {
	p := &pager{channel: "pager"}
	e.Channels, e.CheckEvery = []alert.Channel{p}, 2*time.Minute
	return p
}

// finding is a step whose plan has whatever causes it is given.
type finding struct {
	actions.Step
	causes func() []string
}

func (f finding) Plan(context.Context, actions.Move) (plan actions.Plan, err error) {
	for _, cause := range f.causes() {
		plan.Findings = append(plan.Findings, actions.Finding{Cause: cause, Text: cause + " at " + time.Now().String()})
	}
	return plan, nil
}

func TestASecondCausePagesAndWhatStandsIsRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := new(sample.Sites).Estate()
		p, causes := paging(e), new(atomic.Value)
		causes.Store("sealed")
		e.Plan[0].Step, e.RepeatEvery = finding{e.Plan[0].Step, func() []string { return strings.Fields(causes.Load().(string)) }}, 10*time.Minute
		run(t, e, nil, func(string) {})
		expect.Equal(t, p.within(time.Minute), []string{"trigger not_ready/promote/sealed"})
		causes.Store("sealed quota")
		expect.Equal(t, p.within(2*time.Minute), []string{"trigger not_ready/promote/quota"})
		causes.Store("quota")
		expect.Equal(t, p.within(2*time.Minute), []string{"resolve not_ready/promote/sealed"})
		expect.Equal(t, p.within(20*time.Minute), slices.Repeat([]string{"trigger not_ready/promote/quota"}, 2))
	})
}

func TestCausesThatComeAndGoDoNotHurryTheChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := new(sample.Sites).Estate()
		p, checks := paging(e), new(atomic.Int32)
		e.Plan[0].Step = finding{e.Plan[0].Step, func() []string { return []string{fmt.Sprint(checks.Add(1))} }}
		run(t, e, nil, func(string) {})
		expect.Equal(t, p.within(4*time.Minute), nil)
		expect.Equal(t, checks.Load(), 4)
	})
}

// recovering is a step during which the site comes back.
type recovering struct {
	actions.Step
	sites *sample.Sites
}

func (recovering) Traits() actions.Traits                    { return actions.Traits{Role: actions.Check} }
func (recovering) Apply(context.Context, actions.Move) error { return nil }

func (r recovering) Verify(context.Context, actions.Move) (string, error) {
	r.sites.EastDown.Store(false)
	time.Sleep(30 * time.Second)
	return "looked", nil
}

func TestADroppedRunTellsItsIncidentBeforeResolvingIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sites := new(sample.Sites)
		e := sites.Estate()
		p := paging(e)
		e.Plan = append([]actions.Stage{{Name: "look", Step: recovering{e.Plan[0].Step, sites}, Timeout: time.Minute}}, e.Plan...)
		m := run(t, e, nil, func(string) {})
		time.Sleep(time.Second)
		sites.EastDown.Store(true)
		sent := slices.DeleteFunc(p.within(3*time.Minute), func(line string) bool { return strings.HasPrefix(line, "post") })
		key := "run/" + m.History().Runs[0].ID
		expect.Equal(t, sent, []string{"trigger " + key, "trigger " + key + " dropped", "resolve " + key})
	})
}

func TestACertificateThatExpiresAtTheStandby(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := new(sample.Sites).Estate()
		p, expiry := paging(e), new(atomic.Value)
		expiry.Store(time.Now().Add(6 * time.Minute))
		e.Sites["west"].Probes[0].Check = func(context.Context) probes.Result {
			if at := expiry.Load().(time.Time); time.Now().Before(at) {
				return probes.Result{State: probes.Down, Cause: "HTTP 503", Answered: true, CertExpiry: at}
			}
			return probes.Result{State: probes.Unknown, Cause: "x509: certificate has expired", Answered: true}
		}
		m := run(t, e, nil, func(string) {})
		expect.Equal(t, p.within(5*time.Minute), []string{"trigger certificate_expiring"})
		expect.Has(t, m.Status().Readiness, "Ready:true", "that west will serve")
		expect.Equal(t, p.within(7*time.Minute), []string{"trigger standby_unknown"})
		expect.Has(t, m.Check(t.Context()), "Ready:false", "west, the standby: cannot tell whether this is up or down: api (x509: certificate has expired)")
		expiry.Store(time.Now().AddDate(0, 3, 0))
		expect.Equal(t, p.within(time.Minute), []string{"resolve certificate_expiring", "resolve standby_unknown"})
	})
}

// chat reads each message as news.
type chat struct{ pager }

func (*chat) Takes(action alert.Action) bool {
	return action == alert.Trigger || action == alert.Resolve
}

func TestChatIsNotToldThatAnOutageIsResolvedWhenItsPageIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sites, c := new(sample.Sites), &chat{pager{channel: "chat"}}
		e := sites.Estate()
		e.Channels, e.Rule.Mode = []alert.Channel{c}, decide.Approve
		m := run(t, e, nil, func(string) {})
		time.Sleep(time.Second)
		sites.EastDown.Store(true)
		expect.Equal(t, c.within(2*time.Minute), []string{"trigger awaiting_approval"})
		_, err := m.Do(t.Context(), monitor.Request{Command: "pause", For: "1h", Reason: "test"})
		expect.OK(t, err)
		expect.Equal(t, c.within(time.Minute), []string{"trigger paused"})
		sites.EastDown.Store(false)
		expect.Equal(t, c.within(time.Minute), []string{"resolve paused"})
	})
}
