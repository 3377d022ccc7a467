package lab

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"strings"
)

// Namespace is a network of its own, which has no name and lasts as long as something is in it. The nil one is the machine's.
type Namespace struct {
	work chan func()
	// thread is the one that has been put into it.
	thread int
}

func newNamespace() (*Namespace, error) {
	n, made := &Namespace{work: make(chan func())}, make(chan error)
	go func() {
		runtime.LockOSThread() // For good, so that the thread ends with the goroutine.
		var err error
		n.thread, err = leaveNetwork()
		if made <- err; err == nil {
			for do := range n.work {
				do()
			}
		}
	}()
	if err := <-made; err != nil {
		return nil, fmt.Errorf("cannot make a network namespace, which needs Linux and root: %w", err)
	}
	return n, nil
}

// Do calls work, whose sockets and children are then in the namespace. It must not wait for long.
func (n *Namespace) Do(work func()) {
	if n == nil {
		work()
		return
	}
	done := make(chan struct{})
	n.work <- func() {
		defer close(done)
		work()
	}
	<-done
}

func (n *Namespace) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	n.Do(func() { conn, err = new(net.Dialer).DialContext(ctx, network, address) })
	return conn, err
}

// run runs a command to its end, and fails with what it printed.
func (n *Namespace) run(cmd *exec.Cmd) (err error) {
	var output strings.Builder
	cmd.Stdout, cmd.Stderr = &output, &output
	if n.Do(func() { err = cmd.Start() }); err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return fmt.Errorf("%s: %w: %s", cmd.Args[len(cmd.Args)-1], err, strings.TrimSpace(output.String()))
	}
	return nil
}

// Shell runs a script in the namespace.
func (n *Namespace) Shell(script string) error {
	return n.run(exec.Command("sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin; "+script))
}
