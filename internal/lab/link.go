package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
)

// Mode is the condition of a link.
type Mode string

// The modes.
const (
	Open Mode = "open"
	// Refuse closes every connection and refuses new ones, as a stopped server does.
	Refuse Mode = "refuse"
	// Blackhole lets nothing through and closes nothing, as a lost site does. New connections time out.
	Blackhole Mode = "blackhole"
)

// Link is one path on the network: a TCP proxy that can be broken.
type Link struct {
	port   int
	target string

	mu      sync.Mutex
	resumed *sync.Cond
	mode    Mode
	release func() // gives up the port
	conns   map[net.Conn]bool
}

func newLink(port int, target string) (*Link, error) {
	l := &Link{port: port, target: target, mode: Refuse, release: func() {}, conns: map[net.Conn]bool{}}
	l.resumed = sync.NewCond(&l.mu)
	return l, l.Set(Open)
}

// Address is where to connect.
func (l *Link) Address() string { return loopback(l.port) }

// Flowing reports whether the link is open and carries a connection.
func (l *Link) Flowing() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.mode == Open && len(l.conns) > 0
}

// Set changes the link's condition.
func (l *Link) Set(mode Mode) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if mode == l.mode {
		return nil
	}
	l.release()
	l.mode, l.release = mode, func() {}
	l.resumed.Broadcast()
	if mode == Refuse {
		for conn := range l.conns {
			_ = conn.Close()
		}
		return nil
	}
	// A child process that is between fork and exec still holds the old socket.
	return retry(func() error {
		if mode == Blackhole {
			return l.swallow()
		}
		return l.forward()
	})
}

func (l *Link) forward() error {
	listener, err := listen(l.port)
	if err != nil {
		return err
	}
	l.release = func() { _ = listener.Close() }
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go l.join(client)
		}
	}()
	return nil
}

func (l *Link) join(client net.Conn) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(context.Background(), "tcp", l.target)
	if err != nil {
		return
	}
	defer server.Close()
	l.mu.Lock()
	l.conns[client] = true
	l.mu.Unlock()
	done := make(chan struct{}, 2)
	go l.pump(client, server, done)
	go l.pump(server, client, done)
	<-done
	l.mu.Lock()
	delete(l.conns, client)
	l.mu.Unlock()
}

// pump holds back data, and the news that the far end has closed, while the link is black-holed.
func (l *Link) pump(to, from net.Conn, done chan<- struct{}) {
	defer func() { done <- struct{}{} }()
	buffer := make([]byte, 32<<10)
	for {
		n, readErr := from.Read(buffer)
		l.mu.Lock()
		for l.mode == Blackhole {
			l.resumed.Wait()
		}
		refused := l.mode == Refuse
		l.mu.Unlock()
		if refused {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil || readErr != nil {
			return
		}
	}
}

// swallow listens on the port and fills the queue of connections, after which the
// kernel drops every SYN. Unlike a firewall rule, that needs no privilege.
func (l *Link) swallow() error {
	const fillers = 4
	address := &syscall.SockaddrInet4{Port: l.port, Addr: [4]byte{127, 0, 0, 1}}
	var sockets []int
	release := func() {
		for _, fd := range sockets {
			_ = syscall.Close(fd)
		}
	}
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	for i := range 1 + fillers {
		fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
		if err == nil {
			sockets = append(sockets, fd)
			syscall.CloseOnExec(fd)
			err = syscall.SetNonblock(fd, true)
		}
		if err == nil && i == 0 {
			err = errors.Join(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1), syscall.Bind(fd, address), syscall.Listen(fd, 1))
		} else if err == nil {
			_ = syscall.Connect(fd, address) // In progress, or never to finish.
		}
		if err != nil {
			release()
			return fmt.Errorf("cannot black-hole %s: %w", l.Address(), err)
		}
	}
	l.release = release
	return nil
}
