package rejoin

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const (
	// workFolder is in the data folder, and in each place while a base backup is taken.
	workFolder = "failover-guard.work"
	// keptPrefix is in the name of each folder that has old data.
	keptPrefix = "before-rejoin-"
	signalFile = "standby.signal"
	walFolder  = "pg_wal"
	spaceLinks = "pg_tblspc"
)

// dataEntries are what a data folder has of the cluster, besides its WAL. The rest is the host's own, and never moves.
// No server starts without the first, so that leaves first and arrives last.
var dataEntries = []string{
	"global", "base", "pg_commit_ts", "pg_dynshmem", "pg_logical", "pg_multixact", "pg_notify", "pg_replslot", "pg_serial",
	"pg_snapshots", "pg_stat", "pg_subtrans", spaceLinks, "pg_twophase", "pg_xact", "backup_label", "tablespace_map",
}

// folder moves data about. It only renames, so that it takes no time or room, and works in a mount point or under a folder of root's.
type folder struct {
	data, state string
	changed     func()
}

func (f folder) work() string  { return filepath.Join(f.data, workFolder) }
func (f folder) old() string   { return filepath.Join(f.work(), "old") }
func (f folder) fresh() string { return filepath.Join(f.work(), "new") }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func names(dir string) (names []string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func flush(paths ...string) error {
	for _, path := range paths {
		file, err := os.Open(path)
		if err == nil {
			err = errors.Join(file.Sync(), file.Close())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// move moves those of the entries that have not been moved yet.
func (f folder) move(from, to string, entries ...string) error {
	moved := false
	for _, name := range entries {
		if exists(filepath.Join(from, name)) {
			if err := os.Rename(filepath.Join(from, name), filepath.Join(to, name)); err != nil {
				return err
			}
			moved = true
			f.changed()
		}
	}
	if !moved {
		return nil
	}
	return flush(from, to)
}

// install makes the data folder whole with the data of another.
func (f folder) install(from string) error {
	if err := f.move(from, f.data, dataEntries[1:]...); err != nil {
		return err
	}
	return f.move(from, f.data, dataEntries[0])
}

func link(target, path string) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return errors.Join(os.Symlink(target, path), flush(filepath.Dir(path)))
}

// bar keeps the server from ever starting writable.
func (f folder) bar() error {
	if err := os.MkdirAll(f.data, 0o700); err != nil {
		return err
	}
	defer f.changed()
	return errors.Join(os.WriteFile(filepath.Join(f.data, signalFile), nil, f.mode()&0o640), flush(f.data))
}

// mode is the data folder's, which tells PostgreSQL's programs whether the group may read what they write.
func (f folder) mode() fs.FileMode {
	if info, err := os.Stat(f.data); err == nil && info.Mode().Perm() == 0o750 {
		return 0o750
	}
	return 0o700
}

func (f folder) mkdir(dir string) error {
	return errors.Join(os.MkdirAll(dir, f.mode()), os.Chmod(dir, f.mode()), flush(filepath.Dir(dir)))
}

// setAside moves the data of a stopped server to the work folder, where it makes a data folder with no configuration.
func (f folder) setAside(j *journal) error {
	if err := errors.Join(f.mkdir(f.work()), f.advance(j, aside)); err != nil || j.Bare {
		return err
	}
	version, err := os.ReadFile(filepath.Join(f.data, "PG_VERSION"))
	if err == nil {
		err = errors.Join(f.mkdir(f.old()), f.mkdir(filepath.Join(f.old(), "pg_stat_tmp")))
	}
	if err == nil {
		path := filepath.Join(f.old(), "PG_VERSION")
		err = errors.Join(os.WriteFile(path, version, 0o600), flush(path), link(filepath.Join(f.data, walFolder), filepath.Join(f.old(), walFolder)))
	}
	if err == nil {
		err = f.move(f.data, f.old(), dataEntries[0])
	}
	if err != nil {
		return err
	}
	return f.move(f.data, f.old(), dataEntries[1:]...)
}

// putBack undoes setAside, and a base backup that has not been finished.
func (f folder) putBack() error {
	j, err := f.readJournal()
	if j == nil {
		return errors.Join(err, os.RemoveAll(f.work()))
	}
	if err := errors.Join(f.dropCopy(j), f.install(f.old())); err != nil {
		return err
	}
	return f.tidy()
}

func (f folder) dropCopy(j *journal) error {
	errs := []error{os.RemoveAll(f.fresh())}
	for _, p := range j.Places {
		errs = append(errs, os.RemoveAll(filepath.Join(p.Dir, workFolder)))
	}
	return errors.Join(errs...)
}

// tidy removes the work folder, and its journal last.
func (f folder) tidy() error {
	if err := errors.Join(os.RemoveAll(f.old()), os.RemoveAll(f.fresh())); err != nil {
		return err
	}
	f.changed()
	return errors.Join(os.RemoveAll(f.work()), flush(f.data))
}

// files returns what a place has of the cluster's. A tablespace's folder may be shared with other releases.
func (p place) files(major string) []string {
	return slices.DeleteFunc(names(p.Dir), func(name string) bool {
		if p.Link != walFolder {
			return !strings.HasPrefix(name, "PG_"+major+"_")
		}
		return name == workFolder || name == "lost+found" || strings.HasPrefix(name, keptPrefix)
	})
}

// placesOf returns those of a data folder. A tablespace that is no link moves with the rest.
func placesOf(dir string) ([]place, error) {
	var places []place
	for _, name := range append([]string{""}, names(filepath.Join(dir, spaceLinks))...) {
		p := place{Link: filepath.Join(spaceLinks, name)}
		if name == "" {
			p.Link = walFolder
		}
		path := filepath.Join(dir, p.Link)
		target, err := os.Readlink(path)
		if p.Link != walFolder && err != nil {
			continue
		} else if p.Link != walFolder && !filepath.IsAbs(target) {
			return nil, fmt.Errorf("%s is a relative link; make it absolute", path)
		}
		if p.Dir, err = filepath.EvalSymlinks(path); err != nil {
			return nil, fmt.Errorf("%s leads nowhere: %w; mount its disk", path, err)
		}
		if p.Link != walFolder {
			p.Dir = target
		}
		places = append(places, p)
	}
	return places, nil
}

// shelf makes a folder that the files of dir can be renamed into: the first of the choices that is on the same disk, or else one inside dir.
func (f folder) shelf(dir, name string, choices ...string) (string, error) {
	inside := filepath.Join(dir, name)
	if err := os.MkdirAll(inside, 0o700); err != nil {
		return "", err
	}
	for _, choice := range choices {
		// It may be there already, from an attempt that was killed.
		if err := syscall.Rename(inside, choice); err == nil || errors.Is(err, syscall.ENOTEMPTY) {
			_ = os.Remove(inside)
			return choice, flush(dir, filepath.Dir(choice))
		}
	}
	return inside, flush(dir)
}

// chooseShelves decides where the old data is kept.
func (f folder) chooseShelves(j *journal) (err error) {
	name := keptPrefix + j.stamp()
	if j.Kept, err = f.shelf(f.data, name, f.data+"."+name, filepath.Join(f.state, name)); err != nil {
		return err
	}
	for i, p := range j.Places {
		if len(p.files(majorOf(f.data))) > 0 {
			if j.Places[i].Kept, err = f.shelf(p.Dir, name, filepath.Join(j.Kept, "files-of-"+filepath.Base(p.Link)), p.Dir+"."+name); err != nil {
				return err
			}
		}
	}
	return nil
}

// retire moves the old data to its shelves, as a data folder that shares nothing with the new one.
func (f folder) retire(j *journal) error {
	if err := f.move(f.old(), j.Kept, append([]string{"PG_VERSION"}, dataEntries...)...); err != nil {
		return err
	}
	for _, p := range j.Places {
		if p.Kept == "" {
			continue
		}
		target, from := p.Kept, filepath.Join(j.Kept, p.Link)
		if filepath.Dir(p.Kept) == j.Kept { // It can then be moved as one.
			target, _ = filepath.Rel(filepath.Dir(from), p.Kept)
		}
		err := errors.Join(os.MkdirAll(filepath.Dir(from), 0o700), f.move(p.Dir, p.Kept, p.files(majorOf(f.data))...))
		if err := errors.Join(err, link(target, from)); err != nil {
			return err
		}
	}
	return nil
}

// discard removes old data that pg_rewind has ruined.
func (f folder) discard(j *journal) error {
	errs := []error{os.RemoveAll(f.old())}
	for _, p := range j.Places {
		for _, name := range p.files(majorOf(f.data)) {
			errs = append(errs, os.RemoveAll(filepath.Join(p.Dir, name)))
		}
	}
	return errors.Join(errs...)
}

// put moves the new data into place.
func (f folder) put(j *journal) error {
	if j.Rewound {
		return f.install(f.old())
	}
	for _, p := range j.Places {
		staged := filepath.Join(p.Dir, workFolder)
		if err := errors.Join(f.move(staged, p.Dir, names(staged)...), os.RemoveAll(staged)); err != nil {
			return err
		}
		if p.Link != walFolder && !p.Dropped && exists(filepath.Join(f.fresh(), spaceLinks)) {
			if err := link(p.Dir, filepath.Join(f.fresh(), p.Link)); err != nil {
				return err
			}
		}
	}
	if j.Bare {
		lacking := slices.DeleteFunc(names(f.fresh()), func(name string) bool {
			return exists(filepath.Join(f.data, name)) || slices.Contains(dataEntries, name) || strings.HasPrefix(name, keptPrefix) || name == "backup_manifest"
		})
		if err := errors.Join(f.move(f.fresh(), f.data, lacking...), os.Chmod(f.data, f.mode())); err != nil {
			return err
		}
	}
	return f.install(f.fresh())
}

func majorOf(dir string) string {
	text, _ := os.ReadFile(filepath.Join(dir, "PG_VERSION"))
	return strings.TrimSpace(string(text))
}
