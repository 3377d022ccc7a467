package lab

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
)

// The blocks lie below the range that kernels hand out, so a port stays ours while its link is refused.
const (
	firstPort  = 20000
	blockSize  = 96
	blockCount = 100
)

// ports hands out one block of loopback ports. Listening on the first keeps other labs off the rest.
type ports struct {
	io.Closer
	next int
}

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

func listen(port int) (net.Listener, error) {
	return new(net.ListenConfig).Listen(context.Background(), "tcp", loopback(port))
}

func reservePorts() (*ports, error) {
	for _, block := range rand.Perm(blockCount) {
		first := firstPort + block*blockSize
		claim, err := listen(first)
		if err != nil {
			continue
		}
		if free(first+1, first+blockSize) {
			return &ports{claim, first + 1}, nil
		}
		_ = claim.Close()
	}
	return nil, errors.New("no free block of loopback ports between 20000 and 29600")
}

func free(from, to int) bool {
	for port := from; port < to; port++ {
		listener, err := listen(port)
		if err != nil {
			return false
		}
		_ = listener.Close()
	}
	return true
}

// Address returns an unused loopback address that is the lab's own.
func (l *Lab) Address() string { return loopback(l.ports.take()) }

func (p *ports) take() int {
	if p.next%blockSize == firstPort%blockSize {
		panic("the lab has used up its block of ports")
	}
	p.next++
	return p.next - 1
}
