package api

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

const (
	socketName = "control.sock"
	// maxSocketPath is below the size of sun_path everywhere.
	maxSocketPath = 100
)

// Serve serves handler on listener until the returned function is called.
func Serve(listener net.Listener, handler http.Handler, log *slog.Logger) (stop func()) {
	server := &http.Server{
		Handler: handler, ReadTimeout: 10 * time.Second, IdleTimeout: time.Minute, WriteTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP listener has stopped", "address", listener.Addr().String(), "error", err)
		}
	}()
	return func() { _ = server.Close() }
}

// ListenSocket opens the control socket in the state folder, whose lock the caller must hold.
func ListenSocket(ctx context.Context, dir string) (net.Listener, error) {
	path := filepath.Join(dir, socketName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// The socket gets its name only after its mode, so that nobody can connect in between.
	private, err := os.MkdirTemp(dir, ".socket")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(private)
	listener, err := atSocket(private, func(address string) (net.Listener, error) { return new(net.ListenConfig).Listen(ctx, "unix", address) })
	if err != nil {
		return nil, err
	}
	if unix, ok := listener.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(false)
	}
	made := filepath.Join(private, socketName)
	if err := errors.Join(os.Chmod(made, 0o600), os.Rename(made, path)); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return socket{listener, path}, nil
}

type socket struct {
	net.Listener
	path string
}

func (s socket) Close() error { return errors.Join(os.Remove(s.path), s.Listener.Close()) }

// atSocket gives use an address for the socket in dir, however long the path of dir is.
func atSocket[T any](dir string, use func(address string) (T, error)) (T, error) {
	if path := filepath.Join(dir, socketName); len(path) <= maxSocketPath {
		return use(path)
	}
	folder, err := os.Open(dir)
	if err != nil {
		var none T
		return none, err
	}
	defer folder.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), socketName))
}
