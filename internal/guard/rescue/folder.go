package rescue

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
)

// fileName is safe on any system and in any shell. Its number keeps it apart from the others.
func (r *run) fileName(t *table, suffix string) string {
	parts := []string{t.database.name, t.schema, t.name}
	for i, part := range parts {
		parts[i] = strings.Map(func(c rune) rune {
			if c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' {
				return c
			}
			return '_'
		}, part)
	}
	r.named++
	return fmt.Sprintf("%03d-%s%s.csv", r.named, strings.Join(parts, "."), suffix)
}

func createFile(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
}

func closeFile(file *os.File) error { return errors.Join(file.Sync(), file.Close()) }

func writeFile(path string, content io.Reader) error {
	file, err := createFile(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	return errors.Join(err, closeFile(file))
}

func syncDirs(paths ...string) error {
	for _, path := range paths {
		dir, err := os.Open(path)
		if err == nil {
			err = closeFile(dir)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// keepWAL copies, since the server writes its files over again.
func (r *run) keepWAL(ctx context.Context) error {
	dir := filepath.Join(r.dir, "wal")
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	paths := r.log.Files(r.span.From, r.span.To)
	for i, path := range paths {
		r.tell(fmt.Sprintf("keeping the WAL: file %d of %d", i+1, len(paths)))
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		if err := errors.Join(writeFile(filepath.Join(dir, filepath.Base(path)), file), file.Close(), ctx.Err()); err != nil {
			return err
		}
	}
	return syncDirs(dir)
}

// publish finishes the folder and gives it its name. That of an earlier attempt goes only then.
func (r *run) publish(ctx context.Context, report string) error {
	if err := r.keepWAL(ctx); err != nil {
		return err
	}
	if err := errors.Join(writeFile(filepath.Join(r.dir, reportName), strings.NewReader(report)), syncDirs(r.dir)); err != nil {
		return err
	}
	earlier := r.Folder + ".earlier"
	if _, err := os.Lstat(r.Folder); err == nil {
		if err := errors.Join(os.RemoveAll(earlier), os.Rename(r.Folder, earlier)); err != nil {
			return err
		}
	}
	if err := os.Rename(r.dir, r.Folder); err != nil {
		return err
	}
	// The parent may be as new as the folder.
	if err := syncDirs(filepath.Dir(r.Folder), filepath.Dir(filepath.Dir(r.Folder))); err != nil {
		return err
	}
	return os.RemoveAll(earlier)
}
