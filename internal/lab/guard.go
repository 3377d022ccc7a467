package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Guard is the real failover-guard beside a site's database.
type Guard struct {
	// Address is its own, behind no link.
	Address string

	server *Postgres
	binary string

	mu    sync.Mutex
	lives []*Process
}

// newGuard writes a guard's files. It does not start it.
func (l *Lab) newGuard(site *Site, binary, listen, peer, source string, lease time.Duration) error {
	g := &Guard{Address: listen, server: site.Postgres, binary: l.Path("failover-guard")}
	site.Guard, l.cleanup = g, append(l.cleanup, g.Kill)
	// The server's owner may not be able to reach the folder that it was built in.
	if _, err := os.Stat(g.binary); err != nil && os.Link(binary, g.binary) != nil {
		if err := run(exec.Command("cp", binary, g.binary)); err != nil {
			return err
		}
	}
	if l.Env["GUARD_TOKEN"] == "" {
		l.Env["GUARD_TOKEN"] = rand.Text()
	}
	return errors.Join(os.WriteFile(g.Path("guard.env"), []byte("GUARD_TOKEN="+l.Env["GUARD_TOKEN"]+"\n"), 0o644),
		os.WriteFile(g.Path("guard.toml"), fmt.Appendf(nil, `site = %q
listen = %q
peer = "http://%s"
token = "${GUARD_TOKEN}"
lease = %q
state_dir = "guard"
data_dir = "data"
source = %q
allow_plaintext = true
`, site.Name, listen, peer, lease, site.Postgres.URL("rejoin", source)), 0o644))
}

// AddGuards starts a guard at each site, and puts them in the monitor's configuration from the next Configure on.
// Each has the links SITE.guard from the monitor and SITE.peer from the other guard, and its source is behind the other's SITE.replication.
func (l *Lab) AddGuards(binary string, lease time.Duration) error {
	if err := l.InstallGuards(binary, lease); err != nil {
		return err
	}
	return errors.Join(l.Primary.Guard.Start(), l.Standby.Guard.Start())
}

// InstallGuards is AddGuards with no daemon started.
func (l *Lab) InstallGuards(binary string, lease time.Duration) error {
	var errs []error
	sites := []*Site{l.Primary, l.Standby}
	for _, site := range sites {
		address := l.Address()
		errs = append(errs, l.link(site.Name+".guard", address), l.link(site.Name+".peer", address))
	}
	for _, site := range sites {
		other := l.Other(site).Name
		err := l.newGuard(site, binary, l.Links[site.Name+".guard"].target, l.Links[other+".peer"].Address(), l.Links[other+".replication"].Address(), lease)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// Path is a file beside the server's data folder: guard.toml, guard.env, or guard, which is the state folder.
func (g *Guard) Path(name string) string { return filepath.Join(g.server.dir, name) }

// Command prepares the real binary for this guard, as the server's owner. It has none of the server's variables.
func (g *Guard) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := g.server.tools.command(ctx, g.server.dir, `exec "$@"`, "GORACE=atexit_sleep_ms=0")
	cmd.Args = append(append(cmd.Args, "sh", g.binary, "--config", g.Path("guard.toml")), args...)
	return cmd
}

// Start starts the daemon, with the given variables.
func (g *Guard) Start(env ...string) (err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	cmd := g.Command(context.Background())
	cmd.Env = append(cmd.Env, env...)
	g.server.space.Do(func() {
		var p *Process
		if p, err = Spawn(cmd); err == nil {
			g.lives = append(g.lives, p)
		}
	})
	return err
}

// Process is the daemon's newest.
func (g *Guard) Process() *Process {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.lives) == 0 {
		return nil
	}
	return g.lives[len(g.lives)-1]
}

// Kill ends the daemon, if there is one.
func (g *Guard) Kill() {
	if g != nil && g.Process() != nil {
		g.Process().Stop(syscall.SIGKILL)
	}
}

// Output is all that the daemon has printed, in every life.
func (g *Guard) Output() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	var all strings.Builder
	for _, p := range g.lives {
		all.WriteString(p.Output())
	}
	return all.String()
}

// AwaitLease waits until the monitor sees the active site's guard enforce a lease that both grantors renew.
func (l *Lab) AwaitLease(ctx context.Context) error {
	return Await(ctx, func() error {
		s, err := l.Status(ctx)
		for _, site := range s.Sites {
			if g := site.Guard; g == nil || !g.Up || (site.Active && (!g.Enforcing || len(g.Grantors) < 2)) {
				return fmt.Errorf("the guard at %s: %+v", site.Name, g)
			}
		}
		return err
	})
}
