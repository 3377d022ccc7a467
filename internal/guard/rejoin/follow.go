package rejoin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/google/renameio/v2"
	"github.com/jackc/pgx/v5"

	"failover-monitor/breaker"
	"failover-monitor/internal/fencemark"
)

// How long a server may take to show that it has been started, and then go without any sign of progress.
const startPatience, streamPatience = 30 * time.Second, 2 * time.Minute

func (r *run) running() bool {
	view, _ := r.server.Look()
	return view.Running
}

// stop stops the server with no checkpoint, which would recycle the WAL since the fork.
func (r *run) stop(ctx context.Context) error {
	view, _ := r.server.Look()
	if !view.Running {
		return nil
	}
	r.Progress("stopping the server")
	if view.PID != 0 {
		if err := breaker.Save(r.documents(), habitsDocument, view.Habits()); err != nil {
			return err
		}
	}
	if view.PID != 0 && view.Primary && view.Ready {
		// Commits that were acknowledged early reach the disk within three rounds of the WAL writer, once no more are made.
		delay, _ := r.tools.setting("wal_writer_delay")
		milliseconds, _ := strconv.Atoi(delay)
		_ = syscall.Kill(view.PID, syscall.SIGSTOP)
		for pid, title := range r.server.Titles() {
			if pid != view.PID && !strings.HasSuffix(title, " walwriter") {
				_ = syscall.Kill(pid, syscall.SIGTERM)
			}
		}
		time.Sleep(3 * time.Duration(max(milliseconds, 200)) * time.Millisecond)
	}
	defer r.step()
	return end(context.WithoutCancel(ctx), r.server)
}

// prepareToFollow readies data that needs no copying.
func (r *run) prepareToFollow(ctx context.Context, p *plan) error {
	if err := errors.Join(r.rescue(ctx, p), r.makePlaces(&journal{Places: p.layout.places})); err != nil || !p.idled {
		return err
	}
	// Recovery reads a place from the newest timeline that has a file for it. The history comes last, since it makes that timeline known.
	for _, name := range []string{r.source.history.segment(p.fork, r.source.segmentSize()), historyFile(r.source.history.timeline())} {
		file, err := r.fetchWAL(ctx, name)
		if err == nil && file == nil {
			err = fmt.Errorf("the source has just recycled %s; the same command finds another way", name)
		}
		if dir := filepath.Join(r.DataDir, walFolder); err == nil {
			err = errors.Join(renameio.WriteFile(filepath.Join(dir, name), file, r.mode()&0o640, renameio.WithTempDir(dir)), flush(dir))
		}
		if r.step(); err != nil {
			return err
		}
	}
	return nil
}

// identity is how the source knows its replica.
type identity struct {
	// name is in primary_conninfo. Without one, the server goes by its cluster_name.
	name, clusterName, slot string
}

func (i identity) shown() string { return cmp.Or(i.name, i.clusterName, "walreceiver") }

// ownIdentity is the one that this server has, or had when it was last a replica.
func (r *run) ownIdentity() (i identity, conninfo map[string]string, err error) {
	text, err := r.tools.setting("primary_conninfo")
	if err == nil {
		i.clusterName, err = r.tools.setting("cluster_name")
	}
	if err == nil {
		i.slot, err = r.tools.setting("primary_slot_name")
	}
	conninfo = parseConninfo(text)
	i.name = conninfo["application_name"]
	return i, conninfo, err
}

var standbyName = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,()]+`)

// identify picks the names that this server had as a replica or, if it has never been one, those that the source had.
// A name that the source waits for comes before either.
func (r *run) identify(ctx context.Context) (identity, error) {
	i, conninfo, err := r.ownIdentity()
	if err != nil {
		return i, err
	}
	theirs := parseConninfo(r.source.settings["primary_conninfo"])["application_name"]
	awaited := standbyName.FindAllString(r.source.settings[fencemark.SyncNames], -1)
	choices := []string{i.shown(), r.Site, theirs}
	if len(conninfo) == 0 && i.clusterName == "" {
		i.name = theirs
	}
	for _, name := range slices.Backward(choices) {
		if name != "" && slices.ContainsFunc(awaited, func(one string) bool { return strings.EqualFold(strings.Trim(one, `"`), name) }) {
			i.name = name
		}
	}
	i.name = cmp.Or(r.source.target.Keywords()["application_name"], i.name)
	i.slot = cmp.Or(i.slot, r.source.settings["primary_slot_name"])
	// Another replica may have taken the name since. Our own last connection may linger too.
	taken, err := value[bool](ctx, r.source, `SELECT application_name <> $2 FROM pg_replication_slots JOIN pg_stat_replication ON pid = active_pid WHERE slot_name = $1`, i.slot, i.shown())
	if taken {
		i.slot = strings.ToLower(strings.ReplaceAll(r.Site, "-", "_"))
	}
	return i, err
}

// configure points the stopped server at the source, and lifts the fence.
func (r *run) configure(i identity) error {
	a, err := readAltered(r.DataDir)
	if err != nil {
		return err
	}
	if fenced, err := a.lift(); err != nil {
		return err
	} else if fenced {
		r.say("Lifted the fence.")
	}
	conninfo := r.source.target.Keywords()
	conninfo["application_name"] = i.name
	if a.set("primary_conninfo", new(formatConninfo(conninfo))); i.slot != "" {
		a.set("primary_slot_name", &i.slot)
	}
	l, err := readLocal(r.DataDir)
	if l == nil {
		return cmp.Or(err, errors.New("the data has gone"))
	}
	for _, name := range limits {
		text, err := r.tools.setting(name)
		if err != nil {
			return err
		}
		// It replays its own last WAL too.
		if has, _ := strconv.Atoi(text); has < max(r.source.number(name), l.limits[name]) {
			a.set(name, new(strconv.Itoa(max(r.source.number(name), l.limits[name]))))
			r.say("Raised %s from %d to %s, since a replica cannot run with less than its primary.", name, has, a.get(name))
		}
	}
	// What a restore from a backup has left in the configuration would end the recovery, or keep it from the source's timeline.
	for _, name := range []string{"recovery_target", "recovery_target_lsn", "recovery_target_name", "recovery_target_time", "recovery_target_xid", "recovery_target_timeline"} {
		want := map[string]string{"recovery_target_timeline": "latest"}[name]
		if has, err := r.tools.setting(name); err == nil && has != want {
			a.set(name, &want)
			r.say("Cleared %s, which would have kept it from following.", name)
		}
	}
	defer r.step()
	return a.write(r.DataDir, r.mode()&0o640)
}

// dropSlots removes those that nobody would come for: all of an old primary's, and the one that the source had.
func (r *run) dropSlots(p *plan) error {
	dir := filepath.Join(r.DataDir, "pg_replslot")
	for _, name := range names(dir) {
		if (p.local != nil && !p.local.replica) || name == r.source.settings["primary_slot_name"] {
			// The server takes a name with this end for a slot that it was removing.
			doomed := filepath.Join(dir, strings.TrimSuffix(name, ".tmp")+".tmp")
			if err := errors.Join(syscall.Rename(filepath.Join(dir, name), doomed), os.RemoveAll(doomed)); err != nil {
				return err
			}
		}
	}
	if p.slots = slices.DeleteFunc(p.slots, func(name string) bool { return exists(filepath.Join(dir, name)) }); len(p.slots) > 0 {
		r.say("Dropped the replication slots that it had, which would have kept WAL for ever: %s.", strings.Join(p.slots, ", "))
	}
	return flush(dir)
}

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
