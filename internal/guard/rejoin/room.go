package rejoin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sys/unix"
)

// layout is where the source's data goes on this host, and how much there is of it.
type layout struct {
	places []place
	spaces []tablespace
	// wal is the size of the source's pg_wal.
	wal int64
	// foreign is something in a place that is not the cluster's.
	foreign string
}

// tablespace is one of the source's.
type tablespace struct {
	OID string
	// Theirs is its folder at the source, or is empty or relative for one inside the data folder.
	Theirs string
	Size   int64
	// ours is its folder here, and held is how much of it this host has.
	ours string
	held int64
}

// readLayout keeps each tablespace where this host has it. One that is new to it goes where the source has it.
func (r *run) readLayout(ctx context.Context, dir string, p *plan) (l layout, err error) {
	switch {
	case p.unfinished != nil:
		l.places = slices.Clone(p.unfinished.Places)
	case p.local == nil:
		l.places = []place{{Link: walFolder, Dir: filepath.Join(dir, walFolder)}}
	default:
		if l.places, err = placesOf(dir); err != nil {
			return l, err
		}
	}
	for i, at := range l.places {
		l.places[i].Dropped = at.Link != walFolder
		ours := at.files(r.source.major())
		for _, name := range names(at.Dir) {
			if !slices.Contains(ours, name) {
				l.foreign = filepath.Join(at.Dir, name)
			}
		}
	}
	if l.spaces, err = ask(ctx, r.source, pgx.RowToStructByPos[tablespace], `SELECT oid::text, pg_tablespace_location(oid), pg_tablespace_size(oid) FROM pg_tablespace`); err != nil {
		return l, err
	}
	for i := range l.spaces {
		if err := l.find(&l.spaces[i], r.DataDir, dir, r.source.major()); err != nil {
			return l, err
		}
	}
	l.wal, err = value[int64](ctx, r.source, `SELECT count(*) * $1 FROM pg_ls_dir('pg_wal', false, false) f WHERE length(f) = 24`, int64(r.source.segmentSize()))
	return l, err
}

func (l *layout) find(space *tablespace, dataDir, dir, major string) error {
	at := place{Link: filepath.Join(spaceLinks, space.OID), Dir: space.Theirs}
	known := slices.IndexFunc(l.places, func(p place) bool { return p.Link == at.Link })
	switch {
	case !filepath.IsAbs(space.Theirs):
		inside := map[string]string{"1663": "base", "1664": "global"}[space.OID]
		if inside == "" {
			inside = at.Link
		}
		space.ours, space.held = dataDir, used(filepath.Join(dir, inside))
		return nil
	case known >= 0:
		l.places[known].Dropped, at = false, l.places[known]
	case len(at.files(major)) > 0:
		return fmt.Errorf("the source has a tablespace in %s that is new to this server, and that folder is in use here; move its contents away", at.Dir)
	case !writable(at.Dir):
		return fmt.Errorf("the source has a tablespace in %s that is new to this server; create that folder for the server's owner", at.Dir)
	default:
		l.places = append(l.places, at)
	}
	space.ours = at.Dir
	for _, name := range at.files(major) {
		space.held += used(filepath.Join(at.Dir, name))
	}
	return nil
}

func used(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}

// need is room that a folder must have.
type need struct {
	dir   string
	bytes int64
}

// margin is for the WAL that comes in meanwhile, and for a checkpoint.
const margin = 64 << 20

// copies is about how much comes over the network.
func (p *plan) copies(m method) (total int64) {
	for _, n := range p.dataNeeds(m) {
		total += n.bytes
	}
	if m == rewind {
		total += p.loss.Bytes
	}
	return total
}

func (p *plan) dataNeeds(m method) (needs []need) {
	if m == follow {
		return nil
	}
	for _, space := range p.layout.spaces {
		if m == rewind {
			space.Size = max(0, space.Size-space.held)
		}
		needs = append(needs, need{space.ours, space.Size})
	}
	if m == rewind { // It copies all of the source's before it removes any of ours.
		needs = append(needs, need{p.layout.places[0].Dir, p.layout.wal})
	}
	return needs
}

func (r *run) rescueNeeds(p *plan) []need {
	if p.rescued || p.loss.Bytes == 0 {
		return nil
	}
	return []need{{r.StateDir, p.loss.Bytes}}
}

func (r *run) needs(p *plan) []need {
	needs := append(p.dataNeeds(p.method), r.rescueNeeds(p)...)
	if p.unfinished != nil { // What pg_rewind has ruined makes way if it must, as does an earlier try at a base backup.
		needs = append(needs, need{r.DataDir, -used(r.work())})
		for _, at := range p.layout.places {
			needs = append(needs, need{at.Dir, -used(at.Dir)})
		}
	}
	return append(needs, need{p.layout.places[0].Dir, 0})
}

// roomFor adds the needs up by disk.
func (r *run) roomFor(needs []need) error {
	sums := map[uint64]int64{}
	for _, n := range needs {
		disk, _ := device(nearest(n.dir))
		sums[disk] += n.bytes
	}
	for _, n := range needs {
		var stat syscall.Statfs_t
		disk, err := device(nearest(n.dir))
		if err == nil {
			err = syscall.Statfs(nearest(n.dir), &stat)
		}
		if err != nil {
			return err
		}
		if free := int64(stat.Bavail) * int64(stat.Bsize); free < sums[disk]+margin { //nolint:unconvert // The type varies by machine.
			return fmt.Errorf("the disk of %s has %s free, and needs about %s; make room there", n.dir, size(free), size(sums[disk]+margin))
		}
	}
	return nil
}

// nearest returns the path if it exists, and otherwise the folder in which it would be made.
func nearest(path string) string {
	for !exists(path) && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
	return path
}

// writable reports whether a folder could be written or made, if only outside the sandbox that the daemon's dry run is in.
func writable(dir string) bool {
	err := unix.Access(nearest(dir), unix.W_OK)
	return err == nil || errors.Is(err, unix.EROFS)
}

func device(path string) (uint64, error) {
	var stat syscall.Stat_t
	if err := syscall.Stat(path, &stat); err != nil {
		return 0, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	return uint64(stat.Dev), nil //nolint:unconvert // The type varies by machine.
}

func size(bytes int64) string {
	amount, units := float64(bytes)/(1<<20), []string{"MB", "GB", "TB"}
	for amount >= 1<<10 && len(units) > 1 {
		amount, units = amount/(1<<10), units[1:]
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", amount), ".0") + " " + units[0]
}
