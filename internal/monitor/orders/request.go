package orders

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/duration"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
)

// Request asks for one operation. The command line, the HTTP API and the dashboard all send these.
type Request struct {
	// Command is failover, switchover, failback, drill, approve, resume, abort, fence, pause, unpause, reset or transfer.
	Command string `json:"-"`
	// By is who asks, as the caller has established it.
	By     string `json:"by,omitempty"`
	Reason string `json:"reason"`
	Force  bool   `json:"force,omitempty"`
	// DiscardData lets failover and resume go on to a database that lacks writes of the active one, and
	// failback rebuild one whose own writes have not been saved. Force does not.
	DiscardData bool `json:"discard_data,omitempty"`
	// DryRun makes a move return its plan and change nothing.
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
	// Reset makes a failback end with one, and Stay is how long a drill stays at the standby.
	Reset bool   `json:"reset,omitempty"`
	Stay  string `json:"stay,omitempty"`

	// after is the run whose sequel this is, if it is one.
	after string
}

// Moves reports whether the request is for a failover, a switchover, a failback or a drill.
func (r Request) Moves() bool {
	return slices.Contains([]string{"failover", "switchover", "failback", "drill"}, r.Command)
}

// Validate returns a *BadRequestError for what is wrong whatever the state.
func (r Request) Validate() error {
	const longestDays = int(record.LongestPause / (24 * time.Hour))
	stay, badStay := duration.Parse(cmp.Or(r.Stay, "0s"))
	switch length, err := duration.Parse(r.For); {
	case rules[r.Command].decide == nil:
		return &BadRequestError{"no such command; use failover, switchover, failback, drill, approve, resume, abort, fence, pause, unpause, reset or transfer"}
	case r.DryRun && !r.Moves():
		return &BadRequestError{"only failover, switchover, failback and drill have a dry run"}
	case r.DiscardData && r.Command != "failover" && r.Command != "resume" && r.Command != "failback":
		return &BadRequestError{"only failover, failback and resume can discard data"}
	case (r.Reset && r.Command != "failback") || (r.Stay != "" && r.Command != "drill"):
		return &BadRequestError{"reset is for a failback, and stay for a drill"}
	case badStay != nil || stay < 0 || stay > record.LongestPause:
		return &BadRequestError{fmt.Sprintf("a drill stays for up to %dd; write it like --stay 15m or --stay 1d", longestDays)}
	case r.Command == "switchover" && r.To == "":
		return &BadRequestError{"name the site to move to, with --to"}
	case r.Command == "pause" && (err != nil || length <= 0 || length > record.LongestPause):
		return &BadRequestError{fmt.Sprintf("a pause needs a length of up to %dd, such as --for 30m, --for 2h or --for 1d", longestDays)}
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
	Overrode []readiness.Hold     `json:"overrode,omitempty"`
	Plan     *readiness.Rehearsal `json:"plan,omitempty"`
}

// BadRequestError is a request that could never succeed as it is.
type BadRequestError struct{ Text string }

func (e *BadRequestError) Error() string { return e.Text }

// RefusedError is a request that the present state forbids. Nothing was changed.
type RefusedError struct {
	Text  string
	Holds []readiness.Hold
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

// forwarded is a request on its way to the leader.
type forwarded struct {
	Command string  `json:"command"`
	Request Request `json:"request"`
}

// answered is the leader's reply. At most one of its errors is set.
type answered struct {
	Result  Result           `json:"result"`
	Refused *RefusedError    `json:"refused,omitempty"`
	Bad     *BadRequestError `json:"bad,omitempty"`
	Failed  string           `json:"failed,omitempty"`
}

// Encode is the request as one monitor sends it to another.
func (r Request) Encode() []byte {
	body, _ := json.Marshal(forwarded{r.Command, r})
	return body
}

// Serve answers an encoded request with do.
func Serve(body []byte, do func(Request) (Result, error), clean func(string) string) []byte {
	var in forwarded
	var reply answered
	err := json.Unmarshal(body, &in)
	if in.Request.Command = in.Command; err == nil {
		err = in.Request.Validate()
	}
	if err == nil {
		reply.Result, err = do(in.Request)
	}
	if err != nil && !errors.As(err, &reply.Refused) && !errors.As(err, &reply.Bad) {
		reply.Failed = clean(err.Error())
	}
	body, _ = json.Marshal(reply)
	return body
}

// Reply reads the answer of Serve.
func Reply(body []byte) (Result, error) {
	var reply answered
	err := json.Unmarshal(body, &reply)
	switch {
	case reply.Refused != nil:
		err = reply.Refused
	case reply.Bad != nil:
		err = reply.Bad
	case reply.Failed != "":
		err = errors.New(reply.Failed)
	}
	return reply.Result, err
}
