package pg

import (
	"cmp"
	"fmt"
	"slices"
)

// settledAge is how many seconds a session must have lasted before samples count it. The fence itself counts all.
const settledAge = 2

// client is another's session that our role may not end, which is to say a superuser's.
type client struct {
	PID            int
	Role, Database string
	// Age and InTransaction are in seconds.
	Age, InTransaction float64
}

func (c client) String() string { return fmt.Sprintf("the superuser %s (pid %d)", c.Role, c.PID) }

// leak says how a client could have a commit acknowledged under a fence of the settings that usable
// returns "" for, or returns "". Only sessions of the given age count. Either part of the fence is
// enough where it is sound: the lock, which refuses new sessions, or the barrier, at which commits wait.
func (s State) leak(usable func(name string) string, age float64) string {
	barrier := cmp.Or(usable(syncNames), usable(readOnly), s.skipsBarrier())
	lock := cmp.Or(usable(preload), s.overridden(preload, func(string) bool { return true }))
	switch {
	case barrier == "" || barrier == lock:
		return barrier
	case lock != "":
		return barrier + ", and " + lock
	}
	for _, c := range s.unendable {
		if c.Age >= age && (usable(syncNames) != "" || !waits(s.commitLevel(c))) {
			return fmt.Sprintf("%s has a session that the monitor may not end, and %s", c, barrier)
		}
	}
	return ""
}

// skipsBarrier names a setting that lets a commit past the barrier, or returns "".
func (s State) skipsBarrier() string {
	switch level := s.settings[syncCommit]; {
	case !waits(level.Value):
		return fmt.Sprintf("%s = %s lets commits past the fence", syncCommit, level.Value)
	case !level.servers():
		return syncCommit + " is set for the monitor's own session, which hides the server's value"
	}
	// A client that is read-write by default reaches the barrier unasked, and its driver's timeout turns the wait into a success.
	return cmp.Or(s.overridden(syncCommit, func(level string) bool { return !waits(level) }), s.overridden(readOnly, isOff))
}

func (s State) overridden(name string, leaks func(value string) bool) string {
	if i := slices.IndexFunc(s.overrides, func(o override) bool { return o.Name == name && leaks(o.Value) }); i >= 0 {
		return s.overrides[i].String() + " gets past the fence"
	}
	return ""
}

// commitLevel returns the synchronous_commit that a session began with.
func (s State) commitLevel(c client) string {
	for _, of := range []override{{Database: c.Database, Role: c.Role}, {Role: c.Role}, {Database: c.Database}, {}} {
		for _, o := range s.overrides {
			if o.Name == syncCommit && o.Database == of.Database && o.Role == of.Role {
				return o.Value
			}
		}
	}
	if level := s.settings[syncCommit]; level.servers() {
		return level.Value
	}
	return "off" // It may be.
}

// lacking says that a part of the fence is not in force, or returns "".
func (s State) lacking(name string) string {
	if s.has(name) || (name == readOnly && s.ReadOnly) {
		return ""
	}
	return cmp.Or(s.fixed(name), name+" has not taken effect")
}
