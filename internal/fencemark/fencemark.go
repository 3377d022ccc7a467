// Package fencemark is the format of the fence in postgresql.auto.conf.
//
// The fence writes two values that nobody else would. Each ends in a record of what it replaced,
// so lifting the fence needs no state of ours, and works on a copy of a fenced server too.
package fencemark

import (
	"encoding/hex"
	"errors"
	"regexp"
	"strings"
)

// The settings of the fence. The first two are marked.
const (
	SyncNames = "synchronous_standby_names"
	Preload   = "local_preload_libraries"
	ReadOnly  = "default_transaction_read_only"
)

const (
	// Barrier begins a standby name that no standby can have, because an application_name ends at 63 bytes.
	Barrier = "failover_monitor_fence__no_standby_can_have_a_name_as_long_as_this__"
	// Lock begins the name of a library that is not there. Each refused login shows it.
	Lock = "read-only__fenced_by_failover-monitor__"
)

var recordForm = regexp.MustCompile(`^v2(_was_((?:[0-9a-f]{2})*))?(?:_readonly_(unset|on|off))?$`)

// Record is what postgresql.auto.conf had before the fence.
type Record struct {
	// Own is the marked setting's value, or nil if the file had none.
	Own *string
	// ReadOnly is on, off or unset, or is empty if the fence leaves default_transaction_read_only alone.
	ReadOnly string
	// First is true for format 1, which has the value that was in effect and not where that came from.
	First bool
}

func (r Record) String() string {
	text := "v2"
	if r.Own != nil {
		text += "_was_" + hex.EncodeToString([]byte(*r.Own))
	}
	if r.ReadOnly != "" {
		text += "_readonly_" + r.ReadOnly
	}
	return text
}

// Parse reads what Cut has returned.
func Parse(text string) (Record, error) {
	if previous, err := hex.DecodeString(text); err == nil {
		return Record{Own: new(string(previous)), ReadOnly: "unset", First: true}, nil
	}
	match := recordForm.FindStringSubmatch(text)
	if match == nil {
		return Record{}, errors.New("the fence has been edited; lift it by hand, as runbooks/fence.md shows")
	}
	r := Record{ReadOnly: match[3]}
	if own, _ := hex.DecodeString(match[2]); match[1] != "" {
		r.Own = new(string(own))
	}
	return r, nil
}

// Cut returns the record in the value of a setting of the fence, and reports whether the value is marked.
func Cut(name, value string) (string, bool) {
	prefix := Barrier
	if name == Preload {
		prefix = Lock
	}
	return strings.CutPrefix(strings.Trim(value, `"`), prefix)
}
