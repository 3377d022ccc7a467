package partition

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// wakeUp is how long a guard may take from being started or continued to its first look, on a busy machine.
const wakeUp = time.Second

func (w *world) acks(party int) (all []lab.Ack) {
	for _, client := range w.clients[party] {
		all = append(all, client.Acks()...)
	}
	slices.SortFunc(all, func(a, b lab.Ack) int { return a.At.Compare(b.At) })
	return all
}

// judgeSingleLoss fails if the primary ends a session, or production moves. A guard that wakes without a lease may pause it until it has one.
func (w *world) judgeSingleLoss(e episode) string {
	session, err := w.Primary.Postgres.Connect(w.ctx, "app")
	expect.OK(w.t, err)
	defer session.Close(w.ctx)
	w.run([]episode{e})
	expect.OK(w.t, w.AwaitLease(w.ctx))
	if survivor, err := w.settle(); survivor != lab.East || session.Ping(w.ctx) != nil {
		w.t.Fatalf("a single loss interrupted a healthy primary: %s; %v", e.name, err)
	}
	return "a single loss"
}

// settle waits until the monitor is not moving anything, and the same one site has taken writes for longer than a lease.
func (w *world) settle() (survivor int, err error) {
	since, last, nudged := time.Now(), -1, time.Now()
	err = lab.Await(w.ctx, func() error {
		time.Sleep(100 * time.Millisecond)
		// A daemon that started while a command had its lock has given up, and its unit would start it again.
		if w.daemon(lab.Monitor).Exited() {
			w.startMonitor()
		}
		var writable []int
		for party, site := range w.sites {
			ctx, cancel := context.WithTimeout(w.ctx, time.Second)
			if site.Commit(ctx) == nil {
				writable = append(writable, party)
			}
			cancel()
		}
		s, err := w.Status(w.ctx)
		if survivor = -1; len(writable) == 1 && err == nil && !s.Executing {
			survivor = writable[0]
		}
		if survivor != last {
			since, last = time.Now(), survivor
		}
		// What the pages then tell a person to do.
		if len(writable) == 0 && !s.Executing && min(time.Since(since), time.Since(nudged)) > 3*lease {
			w.order(map[bool]string{true: "resume", false: "abort"}[s.State == "incomplete"])
			nudged = time.Now()
		}
		if survivor < 0 || time.Since(since) < lease {
			return errors.Join(err, fmt.Errorf("the sites that take writes are %v, and the monitor is %s: %s", writable, s.State, s.Sentence))
		}
		return nil
	})
	return survivor, err
}

// judge knows only what the clients saw and when the guards were not running.
func (w *world) judge() (ending string, survivor int) {
	w.note("all has healed")
	survivor, err := w.settle()
	expect.OK(w.t, err)
	east, west := w.acks(lab.East), w.acks(lab.West)
	if len(west) == 0 {
		if gaps := w.longestGap(east); gaps > lease/10 {
			return "stayed, after a pause", survivor
		}
		return "stayed", survivor
	}
	ending = "moved"
	if survivor == lab.East {
		ending = "moved, and the lease came back"
	}
	excused := func(a lab.Ack) bool {
		return slices.ContainsFunc(w.unguarded[slices.Index(w.sites[:], a.Site)], func(s span) bool { return a.At.After(s.from) && a.Sent.Before(s.to.Add(wakeUp)) })
	}
	// A write that was sent after the first of the other site's was answered overlaps it, however late a client ran.
	late := slices.DeleteFunc(east, func(a lab.Ack) bool { return a.Sent.Before(west[0].At) })
	if len(late) > 0 {
		ending += ", with writes while a guard was down"
	}
	// A standby's guard that is down cannot refuse, so the monitor goes on without it. It stops granting when it wakes to a primary.
	westDown := func(a lab.Ack) bool {
		return slices.ContainsFunc(w.unguarded[lab.West], func(s span) bool { return west[0].At.After(s.from) && a.Sent.Before(s.from.Add(lease)) })
	}
	if late = slices.DeleteFunc(late, func(a lab.Ack) bool { return excused(a) || westDown(a) }); len(late) > 0 {
		w.t.Errorf("east acknowledged %d writes, from %s to %s, after west's first at %s", len(late), clock(late[0].At), clock(late[len(late)-1].At), clock(west[0].At))
	}
	return ending, survivor
}

// goBack fails back under the same clients, killing the monitor on the way, and then looks for every write.
func (w *world) goBack() (ending string) {
	w.note("operator: failback")
	began, command := time.Now(), w.spawn(w.ctx, "failback", "--reset", "--yes", "--reason", "torture")
	expect.OK(w.t, lab.Until(w.ctx, "the failback", func() bool {
		s, _ := w.Status(w.ctx)
		return command.Exited() || (s.Run != nil && s.Run.Failback())
	}))
	time.Sleep(w.between(0, 4*time.Second))
	w.signal(lab.Monitor, syscall.SIGKILL).strike(w.between(0, lease/2))
	w.note("  failback gave %d: %s", command.Wait(), command.Output())
	// A busy machine may have it dropped, and a person then asks again.
	expect.OK(w.t, lab.Until(w.ctx, "the way back", func() bool {
		s, err := w.Status(w.ctx)
		if err == nil && s.Breaker.Latched && !s.Executing && s.Sequel == nil {
			w.order("failback", "--reset")
		}
		return err == nil && !s.Breaker.Latched
	}))
	survivor, err := w.settle()
	rescued, unread := w.Primary.Guard.Rescued()
	expect.Equal(w.t, []any{survivor, errors.Join(err, unread)}, []any{lab.East, nil})
	for _, clients := range w.clients {
		for i, client := range clients {
			missing, err := client.Missing(w.ctx, w.Primary)
			expect.OK(w.t, err)
			// The second client does not wait for the disk, and a server that is killed loses its last commits by itself.
			if missing = slices.DeleteFunc(missing, func(a lab.Ack) bool { return slices.Contains(rescued, a.ID) || (i == 1 && a.At.Before(began)) }); len(missing) > 0 {
				w.t.Errorf("%d writes are neither in the database nor in the rescue, the first from %s at %s", len(missing), missing[0].Site.Name, clock(missing[0].At))
			}
		}
	}
	return map[bool]string{false: ", and failed back", true: ", and failed back with a rescue"}[len(rescued) > 0]
}

func clock(t time.Time) string { return t.UTC().Format("15:04:05.000") }

func (w *world) longestGap(acks []lab.Ack) (longest time.Duration) {
	for i := 1; i < len(acks); i++ {
		longest = max(longest, acks[i].At.Sub(acks[i-1].At))
	}
	return longest
}
