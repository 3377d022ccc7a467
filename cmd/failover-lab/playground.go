package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"time"

	"failover-monitor/internal/lab"
)

const (
	socketName = "lab.sock"
	verbHelp   = `  destroy SITE | vanish SITE   crash it, with connections refused | with packets dropped
  revive SITE                  bring it back as it was
  rebuild SITE                 make its database a replica of the other's
  sick SITE | well SITE        its web tier answers 503 | recovers
  seal SITE | unseal SITE      its Vault
  refuse LINK | blackhole LINK | open LINK
      LINK is cloudflare, pagerduty, slack, a SITE for all of its links, or SITE.api,
      SITE.auth, SITE.db, SITE.vault, SITE.kubernetes or SITE.replication. In a cluster,
      MEMBER is its links to etcd, and SITE.api@MEMBER and so on are its own to a site.`
)

// playground keeps the lab up until ctx ends.
func (s *stage) playground(ctx context.Context, self, binary string) error {
	l, n := s.Lab, s.narrator
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", l.Path(socketName))
	if err != nil {
		return err
	}
	defer listener.Close()
	fmt.Printf(`The lab stays up until Ctrl-C. The token for the dashboard's commands is %s

In another terminal:
  lab() { %s do %s "$@"; }
  fm() { env -i %s --config %s "$@"; }

  fm status
  fm check
  fm --dry-run --simulate-failure
  kubectl --kubeconfig %s --context nuremberg get deploy,sts
  lab destroy helsinki
  fm history last
  lab rebuild helsinki
  fm failback --reason "back home"     # without guards, it stops for the next line
  lab rebuild nuremberg
  fm failback --reset --reason "back home"
  fm drill --reason "practice"

What lab can do:
%s

`, l.Env["FAILOVER_TOKEN"], self, l.Dir, binary, s.monitors[0].Path("monitor.toml"), l.Path("admin.kubeconfig"), verbHelp)

	client := lab.Write(ctx, lab.Load{Route: l.ViaDNS, Writers: 1, Pause: 100 * time.Millisecond})
	defer client.Stop()
	callers := make(chan net.Conn)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			callers <- conn
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return nil
		case conn := <-callers:
			answer(ctx, l, n, conn)
		case <-time.After(100 * time.Millisecond):
			n.catchUp(ctx)
		}
	}
}

// answer carries out one line, and replies with the error, if any.
func answer(ctx context.Context, l *lab.Lab, n *narrator, conn net.Conn) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(time.Second))
	line, _ := bufio.NewReader(conn).ReadString('\n')
	verb, name, _ := strings.Cut(strings.TrimSpace(line), " ")
	n.say("lab", verb+" "+name)
	if err := do(ctx, l, verb, name); err != nil {
		fmt.Fprint(conn, err)
	}
}

func do(ctx context.Context, l *lab.Lab, verb, name string) error {
	if mode := lab.Mode(verb); mode == lab.Open || mode == lab.Refuse || mode == lab.Blackhole {
		return l.Set(mode, name)
	}
	site := map[string]*lab.Site{l.Primary.Name: l.Primary, l.Standby.Name: l.Standby}[name]
	if site == nil {
		return fmt.Errorf("no site is called %q; use %s or %s", name, l.Primary.Name, l.Standby.Name)
	}
	switch verb {
	case "destroy":
		return l.Destroy(ctx, site, lab.Refuse)
	case "vanish":
		return l.Destroy(ctx, site, lab.Blackhole)
	case "revive":
		return l.Revive(ctx, site)
	case "rebuild":
		return l.Rebuild(ctx, site)
	case "sick", "well":
		site.Sick.Store(verb == "sick")
	case "seal", "unseal":
		site.Vault.Seal(verb == "seal")
	default:
		return fmt.Errorf("no such verb as %q; use:\n%s", verb, verbHelp)
	}
	return nil
}

func send(ctx context.Context, dir, verb, name string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(dir, socketName))
	if err != nil {
		return fmt.Errorf("no lab is up in %s; start one with make demo KEEP=1", dir)
	}
	defer conn.Close()
	fmt.Fprintln(conn, verb, name)
	reply, err := io.ReadAll(conn)
	if len(reply) > 0 {
		return errors.New(string(reply))
	}
	return err
}
