package pg

import (
	"encoding/hex"
	"errors"
	"regexp"
	"strings"
)

// The fence writes two values that nobody else would. Each ends in a record of what it replaced,
// so lifting the fence needs no state of ours, and works on a copy of a fenced server too.
const (
	// barrierMark begins a standby name that no standby can have, because an application_name ends at 63 bytes.
	barrierMark = "failover_monitor_fence__no_standby_can_have_a_name_as_long_as_this__"
	// lockMark begins the name of a library that is not there. Each refused login shows it.
	lockMark = "read-only__fenced_by_failover-monitor__"
)

var (
	lockInError = regexp.MustCompile(lockMark + `\w+`)
	recordForm  = regexp.MustCompile(`^v2(_was_((?:[0-9a-f]{2})*))?(?:_readonly_(unset|on|off))?$`)
)

// record is what postgresql.auto.conf had before the fence.
type record struct {
	// own is the marked setting's value, or nil if the file had none.
	own *string
	// readOnly is on, off or unset, or is empty if the fence leaves default_transaction_read_only alone.
	readOnly string
	// first is true for format 1, which has the value that was in effect and not where that came from.
	first bool
}

func (r record) String() string {
	text := "v2"
	if r.own != nil {
		text += "_was_" + hex.EncodeToString([]byte(*r.own))
	}
	if r.readOnly != "" {
		text += "_readonly_" + r.readOnly
	}
	return text
}

func parseRecord(text string) (record, error) {
	if previous, err := hex.DecodeString(text); err == nil {
		return record{own: new(string(previous)), readOnly: "unset", first: true}, nil
	}
	match := recordForm.FindStringSubmatch(text)
	if match == nil {
		return record{}, errors.New("the fence has been edited; lift it by hand, as runbooks/fence.md shows")
	}
	r := record{readOnly: match[3]}
	if own, _ := hex.DecodeString(match[2]); match[1] != "" {
		r.own = new(string(own))
	}
	return r, nil
}

// mark returns the record in a setting of the fence, and reports whether the setting is marked.
func (s State) mark(name string) (string, bool) {
	prefix := barrierMark
	if name == preload {
		prefix = lockMark
	}
	return strings.CutPrefix(strings.Trim(s.settings[name].Value, `"`), prefix)
}

func (s State) has(name string) bool {
	_, marked := s.mark(name)
	return marked
}

// records returns the records of the fence by setting, and what they say of default_transaction_read_only.
func (s State) records() (records map[string]record, readOnly string, err error) {
	records = map[string]record{}
	for _, name := range []string{syncNames, preload} {
		if text, marked := s.mark(name); marked {
			if records[name], err = parseRecord(text); err != nil {
				return nil, "", err
			}
			readOnly = records[name].readOnly
		}
	}
	return records, readOnly, nil
}
