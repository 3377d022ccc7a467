package simulation

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
	"failover-monitor/probes"
)

// running starts a monitor in the current bubble. The function that it returns stops it.
func running(p *process, estate *monitor.Estate, options monitor.Options) (*monitor.Monitor, func()) {
	ctx, cancel := context.WithCancel(context.Background())
	p.cancel = cancel
	m, done := monitor.New(estate, options), make(chan struct{})
	go func() {
		m.Run(ctx)
		m.Close()
		close(done)
	}()
	return m, func() { cancel(); <-done }
}

func TestRoundsKeepTheirCadence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Every round waits out the timeout on the standby, and the trigger fails from 50 s to 64 s.
		p := &process{world: newWorld(schedule{episodes: []episode{{cutFromWest, 0, forever}, {triggerDown, 50 * time.Second, 64 * time.Second}}})}
		estate := p.estate()
		estate.Recheck = 8 * time.Second
		trigger := &estate.Sites["east"].Probes[0]
		check, starts := trigger.Check, []string{}
		trigger.Check = func(ctx context.Context) probes.Result {
			starts = append(starts, fmt.Sprint(p.now().Seconds()))
			return check(ctx)
		}
		_, stop := running(p, estate, p.options())
		time.Sleep(100 * time.Second)
		stop()
		expect.Equal(t, strings.Join(starts, " "), "0 20 40 60 68 88")
	})
}

func TestAHungRoundStarvesTheWatchdog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &process{world: newWorld(schedule{})}
		estate, options, release := p.estate(), p.options(), make(chan struct{})
		var fed atomic.Int64
		options.Progress, options.ProgressEvery = func(string) { fed.Store(int64(p.now())) }, time.Second
		estate.Sites["east"].Probes[1].Check = func(context.Context) probes.Result {
			if p.now() >= time.Minute {
				<-release
			}
			return probes.Result{State: probes.Up}
		}
		_, stop := running(p, estate, options)
		time.Sleep(5 * time.Minute)
		expect.Equal(t, time.Duration(fed.Load()), time.Minute+2*timeout)
		stop()
		close(release)
	})
}

func TestAnInterruptedOrderIsFinishedOnlyWhileItIsRecent(t *testing.T) {
	for downtime, want := range map[time.Duration]actions.Outcome{time.Minute: actions.Complete, time.Hour: actions.Dropped} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(schedule{crashes: []crash{{write: 3, after: true}}})
			p := &process{world: w}
			m, stop := running(p, p.estate(), p.options())
			time.Sleep(time.Second)
			_, err := m.Do(t.Context(), monitor.Request{Command: "failover", Reason: "test"})
			expect.OK(t, err)
			time.Sleep(downtime)
			stop()

			p = &process{world: w}
			m, stop = running(p, p.estate(), p.options())
			time.Sleep(time.Minute)
			stop()
			expect.Equal(t, m.History().Runs[0].Outcome, want)
			expect.Equal(t, w.promoted(), want == actions.Complete)
		})
	}
}

func TestHistoryIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &process{world: newWorld(schedule{episodes: []episode{{siteCrash, 30 * time.Second, forever}}})}
		options := p.options()
		for i := range 80 {
			id := fmt.Sprintf("1999-%02d", i)
			expect.OK(t, breaker.Save(options.Breaker, "run-"+id, actions.Run{ID: id}))
		}
		expect.OK(t, breaker.Save(options.Breaker, "events", make([]monitor.Event, 500)))
		m, stop := running(p, p.estate(), options)
		time.Sleep(5 * time.Minute)
		_, err := m.Do(t.Context(), monitor.Request{Command: "pause", For: "1m", Reason: "newest"})
		expect.OK(t, err)
		stop()
		history := m.History()
		expect.Equal(t, []int{len(history.Runs), len(history.Events)}, []int{51, 500})
		expect.Equal(t, []string{history.Runs[0].ID, history.Runs[1].ID, history.Events[0].Reason}, []string{p.moved, "1999-79", "newest"})
	})
}

func TestNothingIsPromotedOnEvidenceOlderThanARound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The run begins at 80 s and cannot fence until 120 s. The loop finishes no round in between.
		p := &process{world: newWorld(schedule{episodes: []episode{{webDown, 30 * time.Second, forever}, {fails, 0, 120 * time.Second}}})}
		estate := p.estate()
		estate.Sites["west"].Probes[0].Check = func(context.Context) probes.Result {
			if now := p.now(); now > 90*time.Second && now < 130*time.Second {
				time.Sleep(time.Minute)
			}
			return probes.Result{State: probes.Down}
		}
		_, stop := running(p, estate, p.options())
		time.Sleep(150 * time.Second)
		unlock := p.lock()
		early := len(p.trace)
		unlock()
		time.Sleep(150 * time.Second)
		stop()
		expect.Equal(t, []any{early, p.dns, p.violations}, []any{0, "west", []string(nil)})
	})
}
