package actions_test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

var (
	faults = []standin.Fault{standin.Hang, standin.Drop, standin.Fail, standin.RateLimit, standin.Lie, standin.LoseReply, standin.HangAfter}
	toWest = actions.Move{From: "east", To: "west"}
	// checkWest is what a readiness check asks.
	checkWest = actions.Move{From: "east", To: "west", Survey: true, Run: actions.Run{Kind: actions.Automatic}}
)

// benchFor returns a bench for one real step. Its timeout makes a hung call give up after three seconds.
func benchFor(t *testing.T, settings actions.Settings, east, west actions.Site) *bench {
	east.Name, west.Name = "east", "west"
	step, problems := settings.Build([]actions.Site{east, west})
	expect.Equal(t, problems, nil)
	b := newBench(step)
	b.Plan[0].Timeout = 9 * time.Second
	return b
}

func (b *bench) plan(t *testing.T, move actions.Move) actions.Plan {
	t.Helper()
	plan, err := b.Plan[0].Step.Plan(t.Context(), move)
	expect.OK(t, err)
	return plan
}

// causes returns those of a plan's findings, each with a "?" if it is only a warning.
func causes(t *testing.T, plan actions.Plan) (all []string) {
	t.Helper()
	for _, f := range plan.Findings {
		expect.Equal(t, f.Cause != "" && f.Cure != "", true)
		if f.Warning {
			f.Cause += "?"
		}
		all = append(all, f.Cause)
	}
	return all
}

// serveOnce is serve for a client on a fake clock, which would stand still while a connection is open.
// Its URL is never used again, so neither is the budget that goes with it.
func serveOnce(t *testing.T, handler http.Handler) string {
	prefix := "/" + rand.Text()
	server := httptest.NewUnstartedServer(http.StripPrefix(prefix, handler))
	server.Config.SetKeepAlivesEnabled(false)
	server.Start()
	t.Cleanup(server.Close)
	return server.URL + prefix
}

func serve(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// underFaults runs a step once for each fault on each kind of call. It must complete, and pass the returned check.
func underFaults(t *testing.T, calls []string, setUp func(*testing.T) (*standin.Service, *bench, func())) {
	for _, fault := range faults {
		for _, call := range calls {
			t.Run(fmt.Sprint(fault, " ", call), func(t *testing.T) {
				t.Parallel()
				service, b, check := setUp(t)
				service.Inject(fault, call, 1)
				run := b.run(t)
				expect.Has(t, run, "Outcome:complete")
				expect.Equal(t, service.Count(call) > 0, true)
				check()
			})
		}
	}
}
