package wire

import "time"

// RejoinPath takes a POST of a RejoinRequest, and answers with a Rejoin.
const RejoinPath = "/v1/rejoin"

// RejoinRequest names no command, path or source. Without an Attempt it is a dry run.
type RejoinRequest struct {
	// To and Cluster are as in Request.
	To      string `json:"to"`
	Cluster string `json:"cluster,omitempty"`
	// Attempt, of at most 63 bytes, makes the request safe to repeat. The guard begins a rejoin unless one is running or this
	// attempt has ended, and answers at once with how that stands. An attempt that was killed has not ended.
	Attempt string `json:"attempt,omitempty"`
}

// The states of a rejoin.
const (
	// RejoinPlanned answers a dry run that nothing stands in the way of.
	RejoinPlanned = "planned"
	RejoinRunning = "running"
	// RejoinDone means that the server streams from its source, or did already.
	RejoinDone = "done"
	// RejoinFailed is a refusal too.
	RejoinFailed = "failed"
)

// Rejoin is a guard's account of one. No row of the users' is ever in it.
type Rejoin struct {
	State string `json:"state"`
	// Lines say what a dry run would do, or what the rejoin has done so far.
	Lines []string `json:"lines,omitempty"`
	// Progress says what it is doing now, and Error why it failed, with the cure.
	Progress string `json:"progress,omitempty"`
	Error    string `json:"error,omitempty"`
	// Unready, in the answer to a dry run, says why no rejoin could work on this host whatever the present roles, with the cure.
	Unready string `json:"unready,omitempty"`
}

// Rescue counts the writes that only an old primary had. One that found none is a Rescue too.
type Rescue struct {
	// Folder is on the guard's host. It is empty if there was nothing to save.
	Folder string `json:"folder,omitempty"`
	// AgeSeconds is the time since it was made.
	AgeSeconds   float64 `json:"age_seconds"`
	Transactions int64   `json:"transactions"`
	// First and Last are when they committed, by the old primary's clock.
	First time.Time `json:"first,omitzero"`
	Last  time.Time `json:"last,omitzero"`
	// Rows were inserted or updated, and are in the files. Deletes counts deleted rows, with a key or without.
	Rows    int64 `json:"rows"`
	Deletes int64 `json:"deletes"`
	// Incomplete is true if something could not be saved as rows, so that the old data folder was kept.
	Incomplete bool `json:"incomplete,omitempty"`
}
