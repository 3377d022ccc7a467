package tlsfiles

import (
	"bytes"
	"crypto/sha256"
	"encoding/pem"
	"os"
	"sync"
)

// Renewed is a value made from PEM files, and made again when they change. It is safe for concurrent use.
type Renewed[T any] struct {
	paths []string
	load  func() (T, error)

	mu    sync.Mutex
	sum   [sha256.Size]byte
	value T
}

// Follow calls load, which reads the files at paths. An empty path is passed over.
func Follow[T any](load func() (T, error), paths ...string) (r *Renewed[T], err error) {
	r = &Renewed[T]{paths: paths, load: load}
	r.sum, _ = r.look()
	r.value, err = load()
	return r, err
}

// Get returns the value for what is on disk now. While that is missing, half
// written or will not load, as between a new certificate and its key, it returns the last good one.
func (r *Renewed[T]) Get() T {
	r.mu.Lock()
	defer r.mu.Unlock()
	if sum, whole := r.look(); whole && sum != r.sum {
		if value, err := r.load(); err == nil {
			r.sum, r.value = sum, value
		}
	}
	return r.value
}

// look goes by the contents, because a renewal may keep a file's size and its time.
func (r *Renewed[T]) look() (sum [sha256.Size]byte, whole bool) {
	whole = true
	for _, path := range r.paths {
		if path != "" {
			data, err := os.ReadFile(path)
			whole = whole && err == nil && !cutShort(data)
			sum = sha256.Sum256(append(data, sum[:]...))
		}
	}
	return sum, whole
}

// cutShort reports whether data ends inside a PEM block. The parsers would take the blocks before it for the whole chain.
func cutShort(data []byte) bool {
	for {
		block, rest := pem.Decode(data)
		if block == nil {
			return bytes.Contains(rest, []byte("-----BEGIN"))
		}
		data = rest
	}
}
