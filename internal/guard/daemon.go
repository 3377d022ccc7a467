package guard

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
)

const mostCallers = 256

// Options are what the daemon has from its surroundings.
type Options struct {
	Version string
	Log     *slog.Logger
	// Trigger, if set, is a file that has systemd start the server when it is written.
	Trigger string
	// Arguments lead another run of this program to the same configuration.
	Arguments []string
	// Ready is called once the daemon listens, and Progress after each look at the server.
	Ready    func()
	Progress func(wire.Report)
}

// board is what the daemon's goroutines share. None holds its lock while it waits for a disk or the network,
// so neither can keep the server from being stopped.
type board struct {
	sync.Mutex
	*host
	// looked is closed after the next look at the server.
	looked chan struct{}
	// drained is the last term that came with that word.
	drained lease.Term
	// The last failures: to store the state, to write at all, to write the memo, to stop or start the server, and to call the peer.
	unstored, unwritable, unnoted, disobeyed, peerErr error
}

// account is called with the lock held.
func (b *board) account() wire.Report {
	disk := b.unstored
	for _, err := range []error{b.unwritable, b.unnoted} {
		if disk == nil {
			disk = err
		}
	}
	if disk != nil {
		disk = fmt.Errorf("%w; free space or repair the disk, since the lease cannot move until then", disk)
	}
	r := b.report(now(), disk, b.disobeyed)
	if b.peerErr != nil {
		r.PeerError, r.PeerRefused = fmt.Sprintf("%.400s", b.peerErr), wire.Refused(b.peerErr)
	}
	return r
}

// set records an error, and logs a change of it.
func (b *board) set(field *error, err error, log *slog.Logger, what string) {
	b.Lock()
	before := *field
	*field = err
	b.Unlock()
	if err != nil && before == nil {
		log.Error(what, "error", err)
	} else if err == nil && before != nil {
		log.Info("mended: " + what)
	}
}

// nudge asks a goroutine for an early turn.
type nudge chan struct{}

func (n nudge) send() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// rest waits, and reports false once ctx has ended.
func (n nudge) rest(ctx context.Context, d time.Duration) bool {
	select {
	case <-n:
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Run is the daemon. When it ends, it leaves the server as it is.
func Run(ctx context.Context, c *Config, opts Options) error {
	lock, err := claim(c)
	if err != nil {
		return err
	}
	defer lock.Close()
	h, eyes, _, err := openHost(c, opts.Version)
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	// The server is watched all the same: at boot the address may come later, and the peer can still be called.
	if err != nil && !errors.Is(err, syscall.EADDRNOTAVAIL) {
		return fmt.Errorf("%w; change listen", err)
	}
	if h.damage != nil {
		opts.Log.Error("the state cannot be used, so no primary may write here until the monitor is heard", "error", h.damage)
	}
	b := &board{host: h, looked: make(chan struct{})}
	t := &talker{board: b, log: opts.Log, lookNow: make(nudge, 1), callNow: make(nudge, 1), noteNow: make(nudge, 1)}
	t.errands = &errands{config: c, opts: opts, folder: h.folder, planning: make(chan struct{}, 1)}
	w := &watcher{board: b, opts: opts, eyes: eyes, lookNow: t.lookNow, released: t.callNow, changed: t.noteNow}
	opts.Log.Info("started", "version", opts.Version, "site", c.Site, "listen", c.Listen, "tls", c.tls != nil, "lease", c.Lease, "mode", c.Mode)

	var wg sync.WaitGroup
	wg.Go(func() { w.run(ctx) })
	wg.Go(func() { t.callPeer(ctx) })
	wg.Go(func() { t.keepMemo(ctx) })
	wg.Go(func() { t.tryDisk(ctx) })
	wg.Go(func() { serve(ctx, c, listener, t, opts.Log) })
	opts.Ready()
	wg.Wait()
	opts.Log.Info("stopping; the server is left as it is, and nothing guards it")
	return nil
}

// claim refuses a server that is not ours to guard, and takes the state folder.
func claim(c *Config) (io.Closer, error) {
	server := postmaster.At(c.DataDir)
	if manager := server.Manager(); manager != "" {
		return nil, fmt.Errorf("%s owns the server in %s, and would undo what a guard does; run no guard beside it", manager, c.DataDir)
	}
	var data syscall.Stat_t
	if err := syscall.Stat(c.DataDir, &data); (err == nil && int(data.Uid) != os.Geteuid()) || errors.Is(err, syscall.EACCES) {
		return nil, fmt.Errorf("%s belongs to another user; run the guard as its owner, as in: sudo -u postgres failover-guard", c.DataDir)
	}
	if err := os.MkdirAll(c.StateDir, 0o750); err != nil {
		return nil, fmt.Errorf("cannot create the state folder: %w; create it for this user, or change state_dir", err)
	}
	lock, err := breaker.Lock(c.StateDir)
	if err != nil && breaker.InUse(c.StateDir) {
		return nil, fmt.Errorf("another failover-guard is using %s; stop it first", c.StateDir)
	}
	return lock, err
}

func serve(ctx context.Context, c *Config, listener net.Listener, handler http.Handler, log *slog.Logger) {
	for listener == nil {
		var err error
		if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", c.Listen); err != nil {
			log.Error("cannot listen yet; if the address is not this machine's, change listen", "error", err)
			if !nudge(nil).rest(ctx, lease.Renewal(c.Lease)) {
				return
			}
		}
	}
	// Callers must not use up the descriptors that watching the server needs.
	if listener = netutil.LimitListener(listener, mostCallers); c.tls != nil {
		listener = tls.NewListener(listener, c.tls)
	}
	server := &http.Server{
		Handler: handler, ReadTimeout: 5 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: wire.MaxBody,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		log.Error("the listener has stopped", "error", err)
	}
}
