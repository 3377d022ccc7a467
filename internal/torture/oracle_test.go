package torture

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

// truth is what the faults really did, as far as it can excuse a lost write. None of it comes from the monitor.
type truth struct {
	// stopped is true while east's server takes no connection, and gone once it never will again.
	stopped, gone atomic.Bool
	// lost is true once east has been out of reach of both the monitor and the standby for the rule's whole window.
	lost atomic.Bool
	// byHand is true once people have promoted west themselves, and rebuilt is when they last threw its data away.
	byHand  atomic.Bool
	rebuilt atomic.Pointer[time.Time]

	mu      sync.Mutex
	crashes []crash
}

// crash is the span in which a server may have acknowledged asynchronous commits that it then lost by itself.
type crash struct {
	site     *lab.Site
	from, to time.Time
}

// crashing is called before a server crashes, and the function that it returns afterwards.
func (t *truth) crashing(site *lab.Site) (crashed func()) {
	from := time.Now().Add(-2 * time.Second)
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.crashes = append(t.crashes, crash{site, from, time.Now().Add(100 * time.Millisecond)})
	}
}

func (w *world) watchTruth() {
	for touched := time.Now(); w.ctx.Err() == nil && !w.truth.lost.Load(); time.Sleep(10 * time.Millisecond) {
		seen := w.open("helsinki.db") && !w.truth.stopped.Load()
		heard := w.Links["helsinki.replication"].Flowing() && !w.truth.stopped.Load() && (!w.Relay || w.Links["relay"].Flowing())
		if seen || heard {
			touched = time.Now()
		} else if time.Since(touched) > window-100*time.Millisecond {
			w.truth.lost.Store(true)
			w.note("east is really lost")
		}
	}
}

// judge holds the healed estate to the promises, and says how the schedule ended.
func (w *world) judge() (ending string, survivor *lab.Site) {
	w.note("all has healed")
	var tried []string
	survivor, trouble := w.settle()
	for ; survivor == nil; survivor, trouble = w.settle() {
		w.note("not well: %s", trouble)
		command := w.advice(tried)
		if command == "" {
			w.t.Fatalf("%s, and no open page names a command that cures it; tried %q", trouble, tried)
		}
		tried = append(tried, command)
		switch command {
		case stopServer:
			w.stopInactive()
		case dropStandbys:
			w.dropStandbyNames()
		default:
			w.order(strings.Fields(command)...)
		}
	}
	if ending = "stayed"; survivor == w.west {
		ending = "moved"
	}
	if len(tried) > 0 {
		ending += " by a page's command"
	}
	if w.judgeWrites(survivor, tried) {
		ending += ", with an excused loss"
	}
	return ending, survivor
}

// settle waits until exactly one database takes writes and has the traffic, or until the monitor has stopped getting anywhere.
func (w *world) settle() (survivor *lab.Site, trouble string) {
	const (
		wellFor  = 2 * interval
		stuckFor = 6 * interval
		patience = 45 * time.Second
	)
	var last string
	for start, since := time.Now(), time.Now(); ; time.Sleep(100 * time.Millisecond) {
		s := w.status()
		survivor, trouble = w.look()
		if now := fmt.Sprint(s.State, s.Reason, s.ActiveSite, trouble); now != last {
			last, since = now, time.Now()
		}
		// On a busy machine it may take the monitor a while to sample a server that has come back.
		unseen := slices.ContainsFunc(s.Sites, func(site monitor.SiteStatus) bool {
			return site.Database == "unreachable" && !w.down(site.Name)
		})
		if unseen && survivor == nil {
			since = time.Now()
		}
		switch busy := s.State == "failing_over" || s.Name == ""; {
		case survivor != nil && !busy && time.Since(since) > wellFor:
			return survivor, ""
		case !busy && time.Since(since) > stuckFor:
			return nil, trouble
		case time.Since(start) > patience:
			return nil, fmt.Sprintf("the monitor is still %s (%s); %s", s.State, s.Reason, trouble)
		}
	}
}

// look tries a write at each site.
func (w *world) look() (survivor *lab.Site, trouble string) {
	ctx, cancel := context.WithTimeout(w.ctx, 1500*time.Millisecond)
	defer cancel()
	var west error
	var wg sync.WaitGroup
	wg.Go(func() { west = w.west.Commit(ctx) })
	east := w.east.Commit(ctx)
	wg.Wait()
	switch survivor = w.Resolve(); {
	case east == nil && west == nil:
		return nil, "both databases take writes"
	case east != nil && west != nil:
		return nil, "no database takes writes"
	case (survivor == w.east) != (east == nil):
		return nil, "traffic points at the database that takes no writes"
	}
	return survivor, ""
}

// The commands in pages that are for a database's host.
const stopServer, dropStandbys = "pg_ctl stop", "ALTER SYSTEM SET synchronous_standby_names"

var commandInPage = regexp.MustCompile(`(?:failover-monitor |else )((?:failover|resume|abort|fence|unpause|reset|` + stopServer + `|` + dropStandbys + `)(?: --(?:force|discard-data))*)\b`)

func (w *world) activeSite() *lab.Site {
	if w.status().ActiveSite == w.west.Name {
		return w.west
	}
	return w.east
}

func (w *world) dropStandbyNames() {
	server := w.activeSite().Postgres
	w.note("operator: %s", dropStandbys)
	expect.OK(w.t, server.Set(w.ctx, "synchronous_standby_names = ''"))
	if options, found := strings.CutSuffix(server.Options, namesOption); found {
		server.Options = options
		expect.OK(w.t, server.Restart(w.ctx))
	}
}

func (w *world) stopInactive() {
	site := w.Other(w.activeSite())
	w.note("operator: %s at %s", stopServer, site.Name)
	expect.OK(w.t, site.Postgres.Crash(w.ctx))
	w.shutDown = site.Name
}

// down reports whether a site's server is meant to stay down.
func (w *world) down(site string) bool {
	return site == w.shutDown || (site == w.east.Name && w.truth.gone.Load())
}

// advice returns the first command in the open pages, newest first, that has not been tried twice, nor just now.
func (w *world) advice(tried []string) string {
	for allowed := range 2 {
		for _, page := range slices.Backward(w.PagerDuty.Alerts()) {
			for _, match := range commandInPage.FindAllStringSubmatch(page.Details["what_to_do"], -1) {
				times := len(slices.DeleteFunc(slices.Clone(tried), func(c string) bool { return c != match[1] }))
				if !page.Resolved && times == allowed && (times == 0 || tried[len(tried)-1] != match[1]) {
					w.note("the page %s says: %s", page.Key, page.Details["what_to_do"])
					return match[1]
				}
			}
		}
	}
	return ""
}

// missing returns the acknowledged writes that a database lacks, less those that PostgreSQL or people have lost by themselves. Some is true if it lacks any at all.
func (w *world) missing(survivor *lab.Site) (missing []lab.Ack, some bool) {
	for _, client := range w.clients {
		acks, err := client.Missing(w.ctx, survivor)
		expect.OK(w.t, err)
		missing = append(missing, acks...)
	}
	some = len(missing) > 0
	return slices.DeleteFunc(missing, func(a lab.Ack) bool {
		rebuilt := w.truth.rebuilt.Load()
		return (a.Site == w.west && rebuilt != nil && a.At.Before(*rebuilt)) ||
			(w.Commit == "off" && slices.ContainsFunc(w.truth.crashes, func(c crash) bool { return c.site == a.Site && a.At.After(c.from) && a.At.Before(c.to) }))
	}), some
}

// judgeWrites fails on a missing write that has no excuse, and reports whether any is missing.
func (w *world) judgeWrites(survivor *lab.Site, tried []string) bool {
	missing, some := w.missing(survivor)
	// People who promote west behind the monitor's back answer for what they then fence there.
	if len(missing) == 0 || (w.truth.byHand.Load() && survivor == w.east) {
		return some
	}
	lost := fmt.Sprintf("%d acknowledged writes are missing at %s, the first from %s at %s",
		len(missing), survivor.Name, missing[0].Site.Name, missing[0].At.Format("15:04:05.000"))
	report, waived := w.report()
	switch {
	case !w.truth.lost.Load() && !w.truth.byHand.Load() && !waived:
		w.t.Errorf("%s, and the primary was never lost; commands: %q", lost, tried)
	case survivor == w.west && strings.HasPrefix(report, "none"):
		w.t.Errorf("%s, and the report gives the loss as: %s", lost, report)
	}
	return true
}

// report returns what the newest run that was not dropped says of the loss, and whether
// a person had it go on although they were told that the primary lived, or had writes to lose.
func (w *world) report() (loss string, waived bool) {
	output, err := w.Command(w.ctx, w.binary, "history", "--json").Output()
	expect.OK(w.t, err)
	var history struct {
		Runs []struct {
			ID, Outcome string
			Forced      []string
		}
	}
	expect.OK(w.t, json.Unmarshal(output, &history))
	for _, run := range history.Runs {
		if run.Outcome != "dropped" {
			output, err = w.Command(w.ctx, w.binary, "history", run.ID).Output()
			expect.OK(w.t, err)
			return regexp.MustCompile(`Estimated data loss \| ([^|]*)`).FindStringSubmatch(string(output))[1],
				slices.ContainsFunc(run.Forced, func(hold string) bool {
					return hold == "still_streaming" || hold == "standby_not_ready" || hold == "would_discard"
				})
		}
	}
	return "none; there was no run", false
}
