package simulation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/probes"
)

// process is one life of the monitor. Once it is dead, nothing that it does has any effect.
type process struct {
	*world
	// member and own, its disk, are set in a cluster.
	member   string
	own      map[string][]byte
	dead     bool
	downtime time.Duration
	cancel   context.CancelFunc
}

var (
	errDead       = errors.New("the process is dead")
	errRefused    = errors.New("refused")
	errRecovering = errors.New("the database system is in recovery mode")
)

func (p *process) has(kinds ...trouble) bool {
	now := p.now()
	return p.world.has(kinds...) || slices.ContainsFunc(p.private, func(e private) bool {
		return e.member == p.member && e.from <= now && now < e.to && slices.Contains(kinds, e.what)
	})
}

func (p *process) disk() map[string][]byte {
	if p.own != nil {
		return p.own
	}
	return p.files
}

// dies counts a write of a journal or the latch, and reports whether the process dies before it lands.
func (p *process) dies(name string) bool {
	if !strings.HasSuffix(name, "/latch") && !strings.Contains(name, "/run-") {
		return false
	}
	p.writes++
	i := slices.IndexFunc(p.crashes, func(c crash) bool { return c.write == p.writes })
	if i < 0 {
		return false
	}
	p.note("%s crashes at write %d, of %s", cmp.Or(p.member, "the monitor"), p.writes, path.Base(name))
	p.dead, p.downtime = true, p.crashes[i].downtime
	p.cancel()
	return !p.crashes[i].after
}

func (p *process) Read(name string) ([]byte, error) {
	defer p.lock()()
	if data, ok := p.disk()[name]; ok {
		return data, nil
	}
	return nil, fs.ErrNotExist
}

func (p *process) List(dir string) ([]string, error) {
	defer p.lock()()
	var names []string
	for _, name := range slices.Sorted(maps.Keys(p.disk())) {
		if path.Dir(name) == dir {
			names = append(names, path.Base(name))
		}
	}
	return names, nil
}

func (p *process) Create(name string, data []byte) error {
	if _, err := p.Read(name); err == nil {
		return fs.ErrExist
	}
	return p.Replace(name, data)
}

func (p *process) Remove(name string) error { return p.Replace(name, nil) }

func (p *process) Replace(name string, data []byte) error {
	defer p.lock()()
	if p.dead {
		return errDead
	}
	if data != nil && p.has(diskFull) {
		return syscall.ENOSPC
	}
	if p.own == nil && p.dies(name) {
		return errDead
	}
	if p.disk()[name] = data; data == nil {
		delete(p.disk(), name)
	}
	return nil
}

// call is one exchange over the network. The effect happens when the request arrives,
// and a stall delays only our seeing of the reply. If effect reports no answer, the call hangs.
func (p *process) call(ctx context.Context, latency time.Duration, effect func() (answered bool, err error)) error {
	if _, ok := ctx.Deadline(); !ok {
		panic("a call without a deadline")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if !sleep(ctx, latency) {
		return ctx.Err()
	}
	unlock := p.lock()
	answered, err := true, errDead
	if !p.dead {
		if answered = !p.has(cutOff); answered {
			answered, err = effect()
		}
	}
	unlock()
	if !answered {
		<-ctx.Done()
	}
	for p.has(stall) && !errors.Is(ctx.Err(), context.Canceled) {
		time.Sleep(tick)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// reach says what becomes of a connection from the monitor to a site.
func (p *process) reach(site string, database bool) (answered bool, err error) {
	switch {
	case site == "west":
		return !p.has(cutFromWest, westLost), nil
	case p.has(siteVanish, cutFromEast), database && p.has(cutFromDB):
		return false, nil
	case p.has(siteCrash):
		return true, errRefused
	case database && p.has(recovering):
		return true, errRecovering
	}
	return true, nil
}

// observed tells the oracle of one call of a round.
func (p *process) observed(ctx context.Context, look func() func(*told)) {
	deadline, _ := ctx.Deadline()
	unlock := p.lock()
	round := p.round(deadline)
	round.pending, round.start = round.pending+1, p.now()
	unlock()
	record := look()
	defer p.lock()()
	if p.dead || errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	record(round)
	round.end, round.late = p.now(), time.Since(deadline) > timeout
	if round.pending--; round.pending == 0 && !round.late && round.outside {
		p.lastLife[p.member] = max(p.lastLife[p.member], round.life)
	}
}

var errUnhealthy = errors.New("HTTP 503")

func (p *process) probe(site, name string) func(context.Context) probes.Result {
	return func(ctx context.Context) (result probes.Result) {
		start := p.now()
		p.observed(ctx, func() func(*told) {
			err := p.call(ctx, 11*time.Millisecond, func() (bool, error) {
				if site == "canary" {
					return true, nil
				}
				answered, err := p.reach(site, name == "db")
				sick := p.has(webDown) || (p.checkWrites && (p.fenced || p.has(recovering))) || (name == "api" && p.has(triggerDown))
				if site == "west" {
					sick = p.scaledAt == 0
				}
				if err == nil && sick && name != "db" {
					err = errUnhealthy
				}
				return answered, err
			})
			if result = (probes.Result{State: probes.Up, Answered: true}); err != nil {
				result = probes.Result{State: probes.Down, Cause: err.Error(), Answered: errors.Is(err, errUnhealthy)}
			}
			return func(r *told) {
				r.outside = r.outside || result.Answered
				if site == "east" && name == "api" {
					if r.trigger = err != nil; err == nil {
						r.life = max(r.life, start)
					}
				} else if site == "east" {
					r.witness = r.witness || err != nil
				}
			}
		})
		return result
	}
}

type database struct {
	*process
	site string
}

// read is a step's look. No two kinds of call take the same time: goroutines that wake
// at the same instant run in any order, and a seed would then not replay.
func (d database) read(ctx context.Context) (decide.Database, error) {
	return d.query(ctx, 7001*time.Microsecond)
}

func (d database) query(ctx context.Context, latency time.Duration) (db decide.Database, err error) {
	err = d.call(ctx, latency, func() (bool, error) {
		db = decide.Database{Reached: true, Cluster: "1", Timeline: 1, Position: 1 + uint64(d.written), Marked: d.fenced, Fenced: d.fenced}
		if d.fenced {
			db.Unwritable = "it is fenced"
		}
		if d.site == "west" {
			db = decide.Database{Reached: true, Cluster: "1", Timeline: 1, Position: 1 + uint64(d.received), Replica: !d.promoted()}
			if d.promoted() {
				db.Timeline, db.Marked, db.Fenced = 2, d.westFenced, d.westFenced
			}
			if db.Receiver = (decide.Receiver{Timeout: receiverTimeout, Retry: retry}); d.linked {
				db.Receiver = decide.Receiver{Running: true, Silence: d.now() - d.heard, Timeout: receiverTimeout, Retry: retry, SenderPosition: db.Position}
			}
		}
		return d.reach(d.site, true)
	})
	if err != nil {
		db = decide.Database{Error: err.Error(), Answered: errors.Is(err, errRecovering), Closed: errors.Is(err, errRecovering)}
	}
	return db, err
}

func (d database) Sample(ctx context.Context) (db decide.Database) {
	start := d.now()
	d.observed(ctx, func() func(*told) {
		db, _ = d.query(ctx, 13*time.Millisecond+17)
		return func(r *told) {
			r.outside = r.outside || db.Alive()
			if d.site == "east" && db.Alive() {
				r.alive = start
			} else if db.Receiver.Running {
				r.alive = max(r.alive, start-db.Receiver.Silence)
			}
			if d.site == "east" && db.Reached {
				r.fence, r.life = true, max(r.life, start)
			}
		}
	})
	return db
}

// Warm hangs for as long as it may, so that every schedule shows that nothing waits for it.
func (d database) Warm(ctx context.Context) {
	unlock := d.lock()
	d.warmed = append(d.warmed, fmt.Sprint(d.site, " ", d.now()))
	unlock()
	<-ctx.Done()
}

// Fence is fence_on_return.
func (d database) Fence(ctx context.Context) error {
	return d.call(ctx, 17*time.Millisecond, func() (bool, error) {
		answered, err := d.reach(d.site, true)
		if answered && err == nil {
			// Only a breaker that was removed too early makes east the active site again.
			if !d.promoted() || !d.fenceOnReturn || (d.site == "west" && d.moved != "" && d.dns == "west") {
				d.violate("fenced %s outside a run", d.site)
			}
			if d.note("fence %s on return", d.site); d.site == "east" {
				d.fenced = true
			} else {
				d.westFenced = true
			}
		}
		return answered, err
	})
}

func (d database) Unfence(context.Context) (bool, error) {
	return false, errors.New("nobody in the simulation gives that order")
}

type pager struct{ *process }

func (pager) Name() string                   { return "pager" }
func (pager) Takes(action alert.Action) bool { return action != alert.Post }

func (p pager) Send(ctx context.Context, message alert.Message) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return p.call(ctx, 19003*time.Microsecond, func() (bool, error) {
		if p.has(pagerDown) {
			return false, nil
		}
		if p.pages[message.Key] = message; message.Action == alert.Resolve {
			delete(p.pages, message.Key)
		}
		return true, nil
	})
}
