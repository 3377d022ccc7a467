// Package wal reads the write-ahead log of PostgreSQL 15 to 18 from a data folder. It does so itself because
// the text of pg_waldump varies by release and language, and leaves out the rows.
package wal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// The server writes its files in the machine's own byte order.
var order = binary.NativeEndian

// LSN is a place in the log.
type LSN uint64

func (l LSN) String() string { return fmt.Sprintf("%X/%X", uint64(l)>>32, uint32(l)) }

// magics begin each page of a release's log.
var magics = map[int]uint16{15: 0xD110, 16: 0xD113, 17: 0xD116, 18: 0xD118}

// Log is one history in a data folder's pg_wal.
type Log struct {
	// Checkpoint is where the control file has its last. The log cannot end before it.
	Checkpoint LSN
	// SegmentSize is that of each file.
	SegmentSize LSN

	dir      string
	major    int
	pageSize LSN
	history  []branch
	segments []LSN // where each file that is there begins, in order
}

// branch is a timeline, and where it begins.
type branch struct {
	timeline uint32
	begins   LSN
}

// Open finds the log that leads to a timeline.
func Open(dataDir string, timeline uint32) (*Log, error) {
	l := &Log{dir: filepath.Join(dataDir, "pg_wal")}
	version, err := os.ReadFile(filepath.Join(dataDir, "PG_VERSION"))
	if err != nil {
		return nil, err
	}
	if l.major, _ = strconv.Atoi(strings.TrimSpace(string(version))); magics[l.major] == 0 {
		return nil, fmt.Errorf("%s is of PostgreSQL %s, and this failover-guard can read the WAL of 15 to 18; upgrade it", dataDir, strings.TrimSpace(string(version)))
	}
	control, err := os.ReadFile(filepath.Join(dataDir, "global", "pg_control"))
	if err != nil {
		return nil, err
	}
	if len(control) < 52 {
		return nil, fmt.Errorf("the control file of %s is cut short", dataDir)
	}
	l.Checkpoint = LSN(order.Uint64(control[32:]))
	if last := order.Uint32(control[48:]); timeline < last {
		return nil, fmt.Errorf("%s has gone on to timeline %d, past timeline %d", dataDir, last, timeline)
	}
	if err := l.readHistory(timeline); err != nil {
		return nil, err
	}
	return l, l.list()
}

func (l *Log) readHistory(timeline uint32) error {
	var begins LSN
	if timeline > 1 {
		// Without the file, the server too takes the timeline to have no parent.
		text, err := os.ReadFile(filepath.Join(l.dir, fmt.Sprintf("%08X.history", timeline)))
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		for line := range strings.Lines(string(text)) {
			var parent uint32
			var high, low LSN
			if n, _ := fmt.Sscanf(line, "%d %X/%X", &parent, &high, &low); n == 3 {
				l.history, begins = append(l.history, branch{parent, begins}), high<<32|low
			}
		}
	}
	l.history = append(l.history, branch{timeline, begins})
	return nil
}

// list learns the sizes from the first file that has a header, and then which files are of this history.
func (l *Log) list() error {
	entries, err := os.ReadDir(l.dir)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool {
		return len(e.Name()) != 24 || strings.Trim(e.Name(), "0123456789ABCDEF") != ""
	})
	if !slices.ContainsFunc(entries, l.learnSizes) {
		return fmt.Errorf("%s has no WAL of PostgreSQL %d that can be read", l.dir, l.major)
	}
	for _, entry := range entries {
		high, _ := strconv.ParseUint(entry.Name()[8:16], 16, 32)
		low, _ := strconv.ParseUint(entry.Name()[16:], 16, 32)
		if begins := LSN(high<<32) + LSN(low)*l.SegmentSize; filepath.Base(l.path(begins)) == entry.Name() {
			l.segments = append(l.segments, begins)
		}
	}
	slices.Sort(l.segments)
	return nil
}

func (l *Log) learnSizes(entry os.DirEntry) bool {
	file, err := os.Open(filepath.Join(l.dir, entry.Name()))
	if err != nil {
		return false
	}
	defer file.Close()
	var header [longHeader]byte
	if _, err := file.ReadAt(header[:], 0); err != nil || order.Uint16(header[:]) != magics[l.major] {
		return false
	}
	l.SegmentSize, l.pageSize = LSN(order.Uint32(header[32:])), LSN(order.Uint32(header[36:]))
	return l.pageSize >= 1<<10 && l.pageSize <= 1<<16 && l.SegmentSize >= 1<<20 && l.SegmentSize%l.pageSize == 0
}

// path is the file that holds a place. The file in which a timeline begins has its parent's records too.
func (l *Log) path(at LSN) string {
	var timeline uint32
	for _, b := range l.history {
		if l.segment(b.begins) <= at {
			timeline = b.timeline
		}
	}
	return filepath.Join(l.dir, fmt.Sprintf("%08X%08X%08X", timeline, uint64(at>>32), uint64(at&0xFFFFFFFF/l.SegmentSize)))
}

func (l *Log) segment(at LSN) LSN { return at - at%l.SegmentSize }

// Files returns the paths of the files that are there for a stretch of the log.
func (l *Log) Files(from, to LSN) []string {
	var paths []string
	for _, begins := range l.segments {
		if begins >= l.segment(from) && begins < to {
			paths = append(paths, l.path(begins))
		}
	}
	return paths
}

// Span is a stretch of the log.
type Span struct{ From, To LSN }

// End is past every record.
const End = ^LSN(0)

// Read visits each record that ends within a span, and returns where the last one ended, and the gaps: what is missing
// or damaged although the log goes on after it. A record is good only during its visit.
func (l *Log) Read(ctx context.Context, span Span, visit func(*Record) error) (end LSN, gaps []Span, err error) {
	end = span.From
	for from := end; from < span.To; from = l.resumption(max(from, end)) {
		broken := from > end
		reached, err := l.run(ctx, Span{from, span.To}, func(record *Record) error {
			if broken {
				gaps, broken = append(gaps, Span{end, record.At}), false
			}
			return visit(record)
		})
		if err != nil {
			return end, gaps, err
		}
		if !broken {
			end = min(max(end, reached), span.To)
		}
	}
	if end < span.To && end <= l.Checkpoint {
		gaps = append(gaps, Span{end, l.Checkpoint})
	}
	return end, gaps, nil
}

// resumption is the next place at which the log may go on.
func (l *Log) resumption(after LSN) LSN {
	next := End
	if i, _ := slices.BinarySearch(l.segments, after+1); i < len(l.segments) {
		next = l.segments[i]
	}
	if l.Checkpoint > after {
		return min(next, l.Checkpoint)
	}
	return next
}

// Back returns the place that the last record before another is picked for. If none is picked, it returns false,
// and the earliest place from which the log is whole.
func (l *Log) Back(ctx context.Context, before LSN, pick func(*Record) (LSN, bool)) (at LSN, found bool, err error) {
	for at = before; at > 0 && !found; {
		// The next file's first record is read too, so that none is lost between two files.
		from, upTo := l.segment(at-1), at
		reached, err := l.run(ctx, Span{from, before}, func(record *Record) error {
			if record.At >= upTo {
				return errEnough
			}
			if place, ok := pick(record); ok {
				at, found = place, true
			}
			return nil
		})
		if !errors.Is(err, errEnough) && (err != nil || reached < upTo) {
			return upTo, false, err
		}
		if !found {
			at = from
		}
	}
	return at, found, nil
}

var errEnough = errors.New("read far enough")
