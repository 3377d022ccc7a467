package simulation

import (
	"context"
	"errors"
	"maps"
	"path"
	"time"

	"failover-monitor/internal/cluster"
)

// etcd is a model of a whole etcd cluster: linearizable keys with leases. The world's lock guards it.
type etcd struct {
	keys     map[string]cluster.Entry
	leases   map[int64]lease
	revision int64
	granted  int64
	watchers map[*process]func()
}

type lease struct {
	ttl, ends time.Duration
}

func newEtcd() *etcd {
	return &etcd{keys: map[string]cluster.Entry{}, leases: map[int64]lease{}, watchers: map[*process]func(){}}
}

// stored returns a file of the service's state, from wherever that is kept.
func (w *world) stored(name string) []byte {
	if w.etcd == nil {
		return w.files[name]
	}
	return w.etcd.keys["state/"+path.Base(name)].Value
}

func (e *etcd) end(id int64) {
	delete(e.leases, id)
	maps.DeleteFunc(e.keys, func(_ string, entry cluster.Entry) bool { return entry.Lease == id })
	e.changed()
}

func (e *etcd) changed() {
	e.revision++
	for p, wake := range e.watchers {
		if !p.has(cutOff, cutFromEtcd, stall) {
			wake()
		}
	}
}

// backend is one process's client. Its calls take no time, because a leader makes some with its monitor locked.
type backend struct{ *process }

func (b backend) call(do func(*etcd)) error {
	defer b.lock()()
	for id, l := range b.etcd.leases {
		if l.ends <= b.now() {
			b.etcd.end(id)
		}
	}
	if b.dead || b.has(cutOff, cutFromEtcd, stall) {
		return errors.New("no answer")
	}
	do(b.etcd)
	return nil
}

func (b backend) Grant(_ context.Context, ttl time.Duration) (id int64, err error) {
	err = b.call(func(e *etcd) {
		e.granted++
		id, e.leases[e.granted] = e.granted, lease{ttl, b.now() + ttl}
	})
	return id, err
}

func (b backend) Renew(_ context.Context, id int64) (alive bool, err error) {
	err = b.call(func(e *etcd) {
		var l lease
		if l, alive = e.leases[id]; alive {
			e.leases[id] = lease{l.ttl, b.now() + l.ttl}
		}
	})
	return alive, err
}

func (b backend) Revoke(_ context.Context, id int64) error {
	return b.call(func(e *etcd) { e.end(id) })
}

func (b backend) Snapshot(context.Context, map[string]cluster.Entry) (keys map[string]cluster.Entry, revision int64, err error) {
	err = b.call(func(e *etcd) { keys, revision = maps.Clone(e.keys), e.revision })
	return keys, revision, err
}

func (b backend) Commit(_ context.Context, guards map[string]int64, writes ...cluster.Write) (ok bool, revision int64, err error) {
	err = b.call(func(e *etcd) {
		for key, want := range guards {
			if e.keys[key].Revision != want {
				return
			}
		}
		for _, w := range writes {
			if _, leased := e.leases[w.Lease]; (w.Lease != 0 && !leased) || b.dies(w.Key) {
				return
			}
		}
		if ok = true; len(writes) > 0 {
			e.changed()
		}
		for _, w := range writes {
			if e.keys[w.Key] = (cluster.Entry{Value: w.Value, Revision: e.revision, Lease: w.Lease}); w.Value == nil {
				delete(e.keys, w.Key)
			} else if w.Key == "leader" {
				b.note("%s leads", w.Value)
			}
		}
		revision = e.revision
	})
	return ok, revision, err
}

func (b backend) Alarms(context.Context) ([]string, error) { return nil, b.call(func(*etcd) {}) }

func (b backend) Notify(ctx context.Context, wake func()) {
	unlock := b.lock()
	b.etcd.watchers[b.process] = wake
	unlock()
	<-ctx.Done()
	defer b.lock()()
	delete(b.etcd.watchers, b.process)
}
