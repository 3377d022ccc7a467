package breaker

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"
)

// Lock creates the state folder and takes it for this process, until Close or exit.
// It locks the folder itself, so it works on a full or read-only disk, where the
// monitor must still start in order to page.
func Lock(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("cannot create the state folder: %w; create it for this user, or change state.dir", err)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the state folder: %w; run as its owner", err)
	}
	// InUse takes the lock for an instant, and a killed process takes a moment to let go.
	for range 20 {
		if err = syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	if err != nil {
		_ = folder.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("another failover-monitor is using the state folder %s; stop it first, or use --dry-run to watch beside it", dir)
		}
		return nil, fmt.Errorf("cannot lock the state folder %s: %w", dir, err)
	}
	return folder, nil
}

// InUse reports whether a process holds the state folder.
func InUse(dir string) bool {
	folder, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer folder.Close()
	return errors.Is(syscall.Flock(int(folder.Fd()), syscall.LOCK_SH|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}
