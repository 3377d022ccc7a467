package rejoin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// How long a server may take to show that it has been started, and then go without any sign of progress.
const startPatience, streamPatience = 30 * time.Second, 2 * time.Minute

// stream starts the server as a replica of the source, and waits until it is one.
func (r *run) stream(ctx context.Context, p *plan) error {
	if err := r.stop(ctx); err != nil { // It could be started from the moment that its folder was whole.
		return err
	}
	i, err := r.identify(ctx)
	if err == nil {
		err = errors.Join(r.dropSlots(p), r.configure(i))
	}
	made := false
	if err == nil && i.slot != "" {
		made, err = r.source.makeSlot(ctx, i.slot)
	}
	if r.step(); err == nil {
		err = r.start(ctx, i)
	}
	if err != nil {
		if made {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), loginPatience)
			defer cancel()
			_ = r.source.exec(ctx, "SELECT pg_drop_replication_slot($1)", i.slot) // It fails if the server does stream after all.
		}
		return err
	}
	r.say("It streams from %s as %s%s.", r.source, i.shown(), map[bool]string{true: ", by the slot " + i.slot}[i.slot != ""])
	return nil
}

// makeSlot reports whether it had to. The new slot keeps no WAL until it is first used, so it is harmless if we are killed.
func (s *source) makeSlot(ctx context.Context, name string) (bool, error) {
	if err := s.exec(ctx, "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1 AND wal_status = 'lost'", name); err != nil {
		return false, err
	}
	return value[bool](ctx, s, `SELECT (pg_create_physical_replication_slot($1)).slot_name IS NOT NULL
		WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1)`, name)
}

func (r *run) start(ctx context.Context, i identity) error {
	since, err := value[time.Time](ctx, r.source, "SELECT now()")
	if err != nil {
		return err
	}
	r.Progress("starting the server as a replica")
	// pg_ctl gives up on a long recovery, which goes on all the same.
	if err := r.Start(); err != nil && !r.running() {
		return fmt.Errorf("%w; see its log", err)
	}
	r.step()
	seen, last, moved := false, "", time.Now()
	return await(ctx, func() (bool, error) {
		view, _ := r.server.Look()
		if seen = seen || view.PID != 0; !view.Running && (seen || time.Since(moved) > startPatience) {
			return false, errors.New("the server has been rebuilt, and does not start; see its log, and then give the same command")
		}
		sender, err := r.sender(ctx, i, since)
		// Before the fork, it may be reading the source's copy of its own timeline.
		if view.Ready && sender.State == "streaming" && parseLSN(sender.Sent) >= r.source.position && r.receives() {
			return true, nil
		}
		doing := "waiting for the server to stream"
		if sender.State != "" {
			doing = "catching up, " + size(sender.Behind) + " behind"
		}
		if sign := sender.Sent + r.recovery(); sign != last {
			last, moved = sign, time.Now()
		}
		if r.Progress(doing); time.Since(moved) > streamPatience {
			return false, errors.Join(errors.New("the server runs as a replica, and does not stream; see its log. If WAL is missing, add --copy"), err)
		}
		return false, nil
	})
}

// sender is the source's end of a stream.
type sender struct {
	State, Sent string
	Behind      int64
}

// sender returns the one that has served a replica since a time by the source's clock, if any has.
func (r *run) sender(ctx context.Context, i identity, since time.Time) (sender, error) {
	all, err := ask(ctx, r.source, pgx.RowToStructByPos[sender], `SELECT state, sent_lsn::text, (pg_current_wal_flush_lsn() - sent_lsn)::bigint FROM pg_stat_replication
		WHERE application_name = $1 AND backend_start >= $2 AND sent_lsn IS NOT NULL
		AND ($3 = '' OR pid IN (SELECT active_pid FROM pg_replication_slots WHERE slot_name = $3)) ORDER BY backend_start DESC`, i.shown(), since, i.slot)
	return append(all, sender{})[0], err
}

func (r *run) title(part string) string {
	for title := range maps.Values(r.server.Titles()) {
		if rest, found := strings.CutPrefix(title, "postgres: "); found && slices.Contains(strings.Fields(rest), part) {
			return title
		}
	}
	return ""
}

func (r *run) receives() bool { return r.title("walreceiver") != "" }

// recovery names the WAL file that is being replayed.
func (r *run) recovery() string { return walName.FindString(r.title("startup")) }

var walName = regexp.MustCompile(`[0-9A-F]{24}`)

// streamsAlready needs no login here: the server is pointed at the source and has a receiver, and the source sends to one of its name.
func (r *run) streamsAlready(ctx context.Context, l *local) (bool, error) {
	if view, _ := r.server.Look(); !view.Ready || view.Primary || !l.replica || !r.receives() {
		return false, nil
	}
	i, conninfo, err := r.ownIdentity()
	if err != nil || cmp.Or(conninfo["port"], "5432") != strconv.Itoa(r.source.target.Port) || !sameHost(ctx, cmp.Or(conninfo["hostaddr"], conninfo["host"]), r.source.target.Host) {
		return false, err
	}
	sender, err := r.sender(ctx, i, time.Time{})
	// A replica that has diverged connects too, for a moment.
	return sender.State != "" && l.reached <= l.history.fork(r.source.history).ends, err
}

func sameHost(ctx context.Context, a, b string) bool {
	if a == b {
		return true
	}
	ours, _ := net.DefaultResolver.LookupHost(ctx, a)
	theirs, _ := net.DefaultResolver.LookupHost(ctx, b)
	return slices.ContainsFunc(ours, func(address string) bool { return slices.Contains(theirs, address) })
}
