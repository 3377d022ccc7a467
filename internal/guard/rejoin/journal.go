package rejoin

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"failover-monitor/breaker"
)

// stage is written before its first change. Each can be repeated, except for rewinding.
type stage string

const (
	// aside: the old data is on its way to the work folder, or there, or on its way back. It is intact.
	aside stage = "aside"
	// rewinding: pg_rewind is overwriting it.
	rewinding stage = "rewinding"
	// copying: a base backup is being taken, beside it.
	copying stage = "copying"
	// retiring: the base backup is whole, and the old data is on its way to where it is kept.
	retiring stage = "retiring"
	// placing: the new data is on its way to the data folder.
	placing stage = "placing"
)

const journalDocument = "journal"

// journal is in the work folder, so that it cannot outlive the data that it tells of.
type journal struct {
	Stage   stage     `json:"stage"`
	Cluster string    `json:"cluster"`
	Began   time.Time `json:"began"`
	// Ruined is true once pg_rewind has begun, which it does only after a complete rescue. Rewound is true if it has succeeded.
	Ruined  bool `json:"ruined,omitempty"`
	Rewound bool `json:"rewound,omitempty"`
	// Bare is true if there was no old data, so that the source's configuration fills in for what the host lacks.
	Bare bool `json:"bare,omitempty"`
	// Places are those of the old data and the new, and Kept is where the rest of the old goes.
	Places []place `json:"places,omitempty"`
	Kept   string  `json:"kept,omitempty"`
}

// place is a folder that data lives in and that cannot be moved, since it may be on a disk of its own: the WAL's, or a tablespace's.
type place struct {
	// Link is its path from the data folder.
	Link string `json:"link"`
	Dir  string `json:"dir"`
	// Dropped is true for a tablespace that the source does not have.
	Dropped bool `json:"dropped,omitempty"`
	// Kept is where its old files go, if it has any.
	Kept string `json:"kept,omitempty"`
}

func newJournal(cluster string) *journal {
	return &journal{Stage: aside, Cluster: cluster, Began: time.Now().UTC()}
}

func (j *journal) intact() bool { return !j.Ruined && (j.Stage == aside || j.Stage == copying) }

func (j *journal) stamp() string { return j.Began.Format(stampLayout) }

const stampLayout = "20060102T150405Z"

// readJournal returns nil if the data folder is whole.
func (f folder) readJournal() (*journal, error) {
	j, err := breaker.Load[journal](documents(f.work()), journalDocument)
	switch {
	case errors.Is(err, fs.ErrNotExist) && !exists(f.old()) && !exists(f.fresh()):
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("a rejoin is unfinished, and its journal cannot be used: %w; see docs/rejoin.md for what %s holds", err, f.work())
	case j.Stage != aside && j.Stage != rewinding && j.Stage != copying && j.Stage != retiring && j.Stage != placing:
		return nil, fmt.Errorf("a newer failover-guard has left a rejoin unfinished in %s; run that version", f.work())
	}
	return &j, nil
}

func (f folder) advance(j *journal, to stage) error {
	j.Stage = to
	defer f.changed()
	return breaker.Save(documents(f.work()), journalDocument, j)
}

// Unfinished returns the cluster whose data a rejoin or a rescue has taken out of a data folder, and reports whether there is one.
func Unfinished(dataDir string) (cluster string, unfinished bool) {
	if _, err := os.Lstat(filepath.Join(dataDir, workFolder)); err != nil || exists(filepath.Join(dataDir, "global", "pg_control")) {
		return "", false
	}
	if j, _ := (folder{data: dataDir}).readJournal(); j != nil {
		cluster = j.Cluster
	}
	return cluster, true
}
