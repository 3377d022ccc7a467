package breaker_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
)

func open(t *testing.T) (*breaker.Breaker, string) {
	dir := t.TempDir()
	return breaker.New(breaker.OS{}, filepath.Join(dir, "latch"), dir), dir
}

func latch(t *testing.T, b *breaker.Breaker) *breaker.Latch {
	l, err := b.Latch()
	expect.OK(t, err)
	return l
}

func TestLatch(t *testing.T) {
	b, dir := open(t)
	expect.Equal(t, latch(t, b), nil)
	expect.OK(t, b.Trip(breaker.Latch{Run: "1"}))
	expect.Equal(t, errors.Is(b.Trip(breaker.Latch{Run: "2"}), fs.ErrExist), true)
	expect.Equal(t, latch(t, b).Run, "1")
	expect.OK(t, b.Update(breaker.Latch{Run: "1", Outcome: "complete"}))
	expect.Equal(t, latch(t, b).Outcome, "complete")
	expect.OK(t, errors.Join(b.Writable(), b.Clear(), b.Clear()))
	left, _ := os.ReadDir(dir)
	expect.Equal(t, len(left), 0)
}

func TestAnythingAtThePathLatches(t *testing.T) {
	for name, create := range map[string]func(string) error{
		"empty":         func(path string) error { return os.WriteFile(path, nil, 0o600) },
		"garbage":       func(path string) error { return os.WriteFile(path, []byte("\x00{"), 0o600) },
		"null":          func(path string) error { return os.WriteFile(path, []byte("null"), 0o600) },
		"newer":         func(path string) error { return os.WriteFile(path, []byte(`{"version":2,"run":"1"}`), 0o600) },
		"folder":        func(path string) error { return os.Mkdir(path, 0o700) },
		"dangling link": func(path string) error { return os.Symlink("nowhere", path) },
	} {
		t.Run(name, func(t *testing.T) {
			b, _ := open(t)
			expect.OK(t, create(b.Path()))
			got, _ := b.Latch()
			expect.Equal(t, got, &breaker.Latch{})
		})
	}
}

func TestNoDamageToADocumentIsMisread(t *testing.T) {
	b, dir := open(t)
	want := map[string]string{"status": "done", "text": "<a & b>\u2028"}
	expect.OK(t, breaker.Save(b, "run-1", want))
	path := filepath.Join(dir, "run-1.json")
	whole, _ := os.ReadFile(path)
	for i := range whole {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{whole[:i], flipped} {
			expect.OK(t, os.WriteFile(path, damaged, 0o600))
			if got, err := breaker.Load[map[string]string](b, "run-1"); err == nil {
				expect.Equal(t, got, want)
			} else {
				expect.Has(t, err, path)
			}
		}
	}
	expect.OK(t, os.WriteFile(path, bytes.Replace(whole, []byte(`"version": 1`), []byte(`"version": 2`), 1), 0o600))
	_, err := breaker.Load[map[string]string](b, "run-1")
	expect.Has(t, err, "newer failover-monitor")
}

func TestOneProcessPerFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	first, err := breaker.Lock(dir)
	expect.OK(t, err)
	_, err = breaker.Lock(dir)
	expect.Has(t, err, "another failover-monitor is using the state folder")
	expect.Equal(t, breaker.InUse(dir), true)
	expect.OK(t, first.Close())
	expect.Equal(t, breaker.InUse(dir), false)
}
