package lab

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
)

// Etcd is one real member of an etcd cluster.
type Etcd struct {
	// Address takes clients.
	Address string

	args    []string
	process *Process
}

// StartEtcd starts a cluster, which Close stops. The flags go to every member.
func (l *Lab) StartEtcd(members int, flags ...string) ([]*Etcd, error) {
	var cluster []*Etcd
	var peers []string
	for range members {
		e, peer := &Etcd{Address: loopback(l.Port())}, "http://"+loopback(l.Port())
		name := strings.ReplaceAll(e.Address, ":", "-")
		e.args = []string{
			"--name", name, "--data-dir", l.Path("etcd-" + name), "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--listen-client-urls", "http://" + e.Address, "--advertise-client-urls", "http://" + e.Address,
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
