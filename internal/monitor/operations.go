package monitor

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
)

// Request asks for one operation. The command line, the HTTP API and the page all send these.
type Request struct {
	// Command is failover, switchover, approve, resume, abort, fence, pause, unpause, reset or transfer.
	Command string `json:"-"`
	// By is who asks, as the caller has established it.
	By     string `json:"by,omitempty"`
	Reason string `json:"reason"`
	Force  bool   `json:"force,omitempty"`
	// DiscardData lets failover and resume go on to a database that lacks writes of the active one. Force does not.
	DiscardData bool `json:"discard_data,omitempty"`
	// DryRun makes failover and switchover return their plan and change nothing.
	DryRun bool `json:"dry_run,omitempty"`
	// To is the site to switch over to, or the member to transfer the lead to.
	// For a failover it is optional, and guards against a stale view.
	To string `json:"to,omitempty"`
	// For is the length of a pause.
	For string `json:"for,omitempty"`
	// Skip names steps that resume leaves out.
	Skip []string `json:"skip,omitempty"`
	// Outage, if set, limits an approval to the outage that began then.
	Outage time.Time `json:"outage,omitzero"`
}

// Moves reports whether the request is for a failover or a switchover.
func (r Request) Moves() bool { return r.Command == "failover" || r.Command == "switchover" }

// Validate returns a *BadRequestError for what is wrong whatever the state.
func (r Request) Validate() error {
	switch length, err := time.ParseDuration(r.For); {
	case r.DryRun && !r.Moves():
		return &BadRequestError{"only failover and switchover have a dry run"}
	case r.DiscardData && r.Command != "failover" && r.Command != "resume":
		return &BadRequestError{"only failover and resume can discard data"}
	case r.Command == "switchover" && r.To == "":
		return &BadRequestError{"name the site to move to, with --to"}
	case r.Command == "pause" && (err != nil || length <= 0 || length > longestPause):
		return &BadRequestError{fmt.Sprintf("a pause needs a length of up to %.0fh, such as --for 2h or --for 30m", longestPause.Hours())}
	case strings.TrimSpace(r.Reason) == "" && !r.DryRun:
		return &BadRequestError{`say why, with --reason "..."; it goes into the history`}
	}
	return nil
}

// Result is the answer to a Request.
type Result struct {
	Message string `json:"message"`
	// Run is the ID of the run that is now executing, if the request started one.
	Run string `json:"run,omitempty"`
	// Overrode lists what Force overrode.
	Overrode []Hold     `json:"overrode,omitempty"`
	Plan     *Rehearsal `json:"plan,omitempty"`
}

// BadRequestError is a request that could never succeed as it is.
type BadRequestError struct{ Text string }

func (e *BadRequestError) Error() string { return e.Text }

// RefusedError is a request that the present state forbids. Nothing was changed.
type RefusedError struct {
	Text  string
	Holds []Hold
}

func (e *RefusedError) Error() string {
	var b strings.Builder
	b.WriteString(e.Text)
	for _, hold := range e.Holds {
		fmt.Fprintf(&b, "\n  %s: %s\n    %s", hold.Reason, hold.Evidence, hold.Cure)
	}
	return b.String()
}

func refusef(format string, args ...any) error {
	return &RefusedError{Text: fmt.Sprintf(format, args...)}
}

// Do carries out a request. If it starts a run it returns at once, and Status shows the progress.
func (m *Monitor) Do(ctx context.Context, request Request) (Result, error) {
	request.By, request.Reason = m.clean(request.By), m.clean(request.Reason)
	if err := request.Validate(); err != nil {
		return Result{}, err
	}
	// Checked here, not by a leader: each member of a cluster sees an outage begin at its own time.
	if !request.Outage.IsZero() && !request.Outage.Equal(m.Status().OutageSince) {
		return Result{}, refusef("that outage is over; look at failover-monitor status before you approve again")
	}
	if m.opts.Cluster != nil {
		return m.route(ctx, request)
	}
	return m.do(ctx, request)
}

func (m *Monitor) do(ctx context.Context, request Request) (Result, error) {
	switch request.Command {
	case "transfer":
		return m.transfer(ctx, request)
	case "failover":
		return m.move(ctx, actions.Manual, request)
	case "switchover":
		return m.move(ctx, actions.Switchover, request)
	case "approve":
		return m.approve(ctx, request)
	case "resume":
		return m.resumeOrJoin(ctx, request)
	case "abort":
		return m.afterLooking(ctx, request, func(request Request, v view) (Result, error) { return m.abortRun(ctx, request, v) })
	case "fence":
		return m.fenceByHand(ctx, request)
	case "pause":
		return m.setPause(request)
	case "unpause":
		return m.unpause(request)
	case "reset":
		return m.afterLooking(ctx, request, m.reset)
	}
	return Result{}, &BadRequestError{"no such command; use failover, switchover, approve, resume, abort, fence, pause, unpause, reset or transfer"}
}

// done records a request that has been carried out, and tells the team.
func (m *Monitor) done(request Request, message string, overrode ...decide.Finding) Result {
	if len(overrode) > 0 {
		message += " Forced past: " + strings.Join(reasons(overrode), ", ") + "."
	}
	result := Result{Message: message, Overrode: holdsOf(overrode)}
	event := Event{Command: request.Command, By: request.By, Reason: request.Reason, Detail: message}
	if m.run != nil {
		event.Run = m.run.ID
	}
	m.record(event)
	m.outbox.Post(fmt.Sprintf("%s by %s (%s): %s", request.Command, request.By, request.Reason, message))
	m.noteState()
	return result
}

func reasons(findings []decide.Finding) []string {
	var codes []string
	for _, f := range findings {
		codes = append(codes, string(f.Reason))
	}
	return codes
}

// look takes a fresh view for a request. Only one that steers may meet a run in progress, and
// only until that commits. The function that it returns is called with the lock held, just before
// acting, and refuses if anything has moved since.
func (m *Monitor) look(ctx context.Context, request Request) (view, func() error, error) {
	steers := request.Command == "failover" || request.Command == "resume" || request.Command == "abort"
	identity := func() (string, error) {
		switch m.refresh(); {
		case m.steering:
			return "", refusef("another order is being carried out; ask again in a moment")
		case m.executing && (m.run.Committed || m.run.Moved()):
			return "", refusef("run %s is in progress, and past the point of no return; follow it with failover-monitor status", m.run.ID)
		case m.executing && !steers:
			return "", refusef("run %s is in progress; follow it with failover-monitor status, or stop it with failover-monitor abort", m.run.ID)
		}
		if m.latch == nil {
			return "", nil
		}
		return "latched " + m.latch.Run + " at " + m.active(), nil
	}
	m.mu.Lock()
	before, err := identity()
	m.mu.Unlock()
	if err != nil {
		return view{}, nil, err
	}
	return m.peek(ctx), func() error {
		now, err := identity()
		if err == nil && now != before {
			err = refusef("the breaker changed meanwhile; look at failover-monitor status and ask again")
		}
		return cmp.Or(err, ctx.Err())
	}, nil
}

// afterLooking carries a request out on a fresh view, with the lock held.
func (m *Monitor) afterLooking(ctx context.Context, request Request, do func(Request, view) (Result, error)) (Result, error) {
	v, unchanged, err := m.look(ctx, request)
	if err != nil {
		return Result{}, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := unchanged(); err != nil {
		return Result{}, err
	}
	return do(request, v)
}
