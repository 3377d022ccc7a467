package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"

	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
)

const watchInterval = time.Second

// watch shows the status until it is interrupted. Once it has had one, no error ends it, since a daemon that restarts gives some.
func (a *app) watch(ctx context.Context, asJSON bool) error {
	c, err := a.locate()
	if err != nil {
		return err
	}
	s, err := a.statusAt(ctx, c)
	if err != nil {
		return err
	}
	show := (&changes{out: a.out, err: a.err, asJSON: asJSON}).print
	if screen, ok := a.out.(*os.File); ok && !asJSON && term.IsTerminal(int(screen.Fd())) && os.Getenv("TERM") != "dumb" {
		fmt.Fprint(screen, "\x1b[2J")
		show = func(s monitor.Status, failed error) error { return redraw(screen, s, failed) }
	}
	for ctx.Err() == nil {
		if err := show(s, err); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-time.After(watchInterval):
			s, err = a.statusAt(ctx, c)
		}
	}
	return nil
}

// redraw cuts the status to the screen, so that its first lines never scroll away.
func redraw(screen *os.File, s monitor.Status, failed error) error {
	var text string
	if failed != nil {
		var t table
		t.row("UNKNOWN", failed.Error()+". Still trying.")
		text = t.String()
	} else {
		text = statusText(s)
	}
	lines := slices.Collect(strings.Lines(text))
	if _, height, _ := term.GetSize(int(screen.Fd())); height > 2 && len(lines) >= height {
		lines = append(lines[:height-2], fmt.Sprintf("(%d more lines)\n", len(lines)-height+2))
	}
	_, err := fmt.Fprint(screen, "\x1b[H", strings.ReplaceAll(strings.Join(lines, ""), "\n", "\x1b[K\n"), "\x1b[J")
	return err
}

// changes prints the first status whole, and then what differs from the one before.
type changes struct {
	out, err io.Writer
	asJSON   bool
	last     []fact
	failing  bool
}

func (c *changes) print(s monitor.Status, failed error) error {
	if failed != nil {
		if !c.failing {
			fmt.Fprintf(c.err, "%s %v; still trying\n", stamp(time.Now()), failed)
		}
		c.failing = true
		return nil
	}
	now, first := facts(s), c.last == nil || c.failing
	lines := differences(c.last, now)
	c.last, c.failing = now, false
	switch {
	case !first && len(lines) == 0:
		return nil
	case c.asJSON:
		encoder := json.NewEncoder(c.out)
		encoder.SetEscapeHTML(false)
		return encoder.Encode(s)
	case first:
		_, err := fmt.Fprintln(c.out, statusText(s))
		return err
	}
	at := stamp(s.At) + " "
	_, err := fmt.Fprintln(c.out, at+strings.Join(lines, "\n"+at))
	return err
}

// fact is something whose change is news. Its gist is its text, or the part of that which time alone does not change.
type fact struct{ name, text, gist string }

var figures = regexp.MustCompile(`\d[\d.hms]*`)

func facts(s monitor.Status) (all []fact) {
	add := func(name, text string) {
		if text != "" {
			all = append(all, fact{name, text, text})
		}
	}
	lead := fmt.Sprintf("%s. %s", strings.ToUpper(string(s.Severity)), s.Headline)
	all = append(all, fact{"severity", lead, figures.ReplaceAllString(lead, "")})
	add("next", s.Next)
	add("state", fmt.Sprintf("%s (%s)", s.State, s.Reason))
	for _, site := range s.Sites {
		add(site.Name, describeRole(site)+", traffic "+site.Traffic)
		add(site.Name+" database", describeDatabase(site))
		if g := site.Guard; g != nil {
			all = append(all, fact{site.Name + " guard", g.Summary, fmt.Sprint(g.Up, g.Holder, g.Grantors, g.Enforcing, g.Stopped != "")})
		}
		for _, p := range site.Probes {
			if p.History != "" {
				add(site.Name+" probe "+p.Name, string(p.State))
			}
		}
	}
	add("replication", describeReplication(s.Replication, false))
	add("cluster", describeCluster(s.Cluster))
	add("breaker", describeBreaker(s.Breaker))
	add("pause", describePause(s))
	if r := s.Readiness; r != nil {
		all = append(all, fact{"readiness", describeReadiness(s), fmt.Sprint(r.Ready, s.ReadinessStale)})
	}
	if run := s.Run; run != nil {
		add("run", run.ID+", "+report.Outcome(*run))
		for _, step := range run.Steps {
			add("step "+step.Name, string(step.Status))
		}
	}
	for _, page := range s.Pages {
		all = append(all, fact{"page " + page.Key, cmp.Or(page.Headline, page.Summary), ""})
	}
	return all
}

func differences(before, now []fact) (lines []string) {
	for _, f := range now {
		if !slices.ContainsFunc(before, func(old fact) bool { return old.name == f.name && old.gist == f.gist }) {
			lines = append(lines, f.name+": "+f.text)
		}
	}
	var gone []string
	for _, old := range before {
		if !slices.ContainsFunc(now, func(f fact) bool { return f.name == old.name }) {
			gone = append(gone, old.name)
		}
	}
	if gone != nil {
		lines = append(lines, "no longer shown: "+strings.Join(gone, ", "))
	}
	return lines
}
