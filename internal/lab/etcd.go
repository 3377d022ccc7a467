package lab

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// Etcd is one real member of an etcd cluster.
type Etcd struct {
	// Address takes clients.
	Address string

	args    []string
	data    string
	process *Process
}

// StartEtcd starts a cluster, which Close stops. The flags go to every member.
func (l *Lab) StartEtcd(members int, flags ...string) ([]*Etcd, error) {
	scheme := "http://"
	if slices.Contains(flags, "--cert-file") {
		scheme = "https://"
	}
	var cluster []*Etcd
	var peers []string
	for range members {
		e, peer := &Etcd{Address: l.Address()}, "http://"+l.Address()
		name := strings.ReplaceAll(e.Address, ":", "-")
		e.data = l.Path("etcd-" + name)
		e.args = []string{
			"--name", name, "--data-dir", e.data, "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--listen-client-urls", scheme + e.Address, "--advertise-client-urls", scheme + e.Address,
		}
		cluster, peers = append(cluster, e), append(peers, name+"="+peer)
	}
	for _, e := range cluster {
		e.args = append(append(e.args, "--initial-cluster", strings.Join(peers, ",")), flags...)
		if err := e.Start(); err != nil {
			return nil, err
		}
		l.cleanup = append(l.cleanup, e.Kill)
	}
	return cluster, nil
}

// Start starts the member with the data that it has.
func (e *Etcd) Start() (err error) {
	cmd := exec.CommandContext(context.Background(), "etcd", e.args...)
	cmd.Env, cmd.SysProcAttr = []string{}, &syscall.SysProcAttr{Setpgid: true}
	if e.process, err = Spawn(cmd); err != nil {
		return fmt.Errorf("%w; install etcd (make deps does with apt)", err)
	}
	return nil
}

// Kill stops the member.
func (e *Etcd) Kill() { e.process.Stop(syscall.SIGKILL) }

// Wipe kills the member and destroys its data.
func (e *Etcd) Wipe() error {
	e.Kill()
	return os.RemoveAll(e.data)
}

// Voters are the members of the lab's cluster that vote.
var Voters = []string{"ams", "fra", "par"}

// Join returns the lab as one member of a cluster has it: with its own folder, listener and
// links, which also appear in l. They are SITE.api@NAME, .auth@NAME and .db@NAME for both
// sites, and NAME.etcd1 and so on. The member's Close does nothing.
func (l *Lab) Join(name string, etcd []*Etcd, edits ...string) (*Lab, error) {
	m := *l
	m.Member, m.Dir, m.Listen, m.Links, m.cleanup = name, l.Path(name), l.Address(), maps.Clone(l.Links), nil
	errs := []error{os.Mkdir(m.Dir, 0o700)}
	for _, site := range []*Site{l.Primary, l.Standby} {
		for _, link := range []string{site.Name + ".api", site.Name + ".auth", site.Name + ".db"} {
			errs = append(errs, l.link(link+"@"+name, l.Links[link].target))
			m.Links[link] = l.Links[link+"@"+name]
		}
	}
	var endpoints []string
	for i, e := range etcd {
		link := fmt.Sprintf("%s.etcd%d", name, i+1)
		errs, endpoints = append(errs, l.link(link, e.Address)), append(endpoints, strconv.Quote(l.URL(link)))
	}
	m.cluster = fmt.Sprintf("\n[cluster]\netcd = [%s]\nmember = %q\nvoters = [\"%s\"]\nlease = \"4s\"\n",
		strings.Join(endpoints, ", "), name, strings.Join(Voters, `", "`))
	return &m, errors.Join(append(errs, m.Configure(edits...))...)
}
