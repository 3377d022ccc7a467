package pg

import (
	"regexp"

	"failover-monitor/internal/fencemark"
)

var lockInError = regexp.MustCompile(fencemark.Lock + `\w+`)

// mark returns the record in a setting of the fence, and reports whether the setting is marked.
func (s State) mark(name string) (string, bool) { return fencemark.Cut(name, s.settings[name].Value) }

func (s State) has(name string) bool {
	_, marked := s.mark(name)
	return marked
}

// records returns the records of the fence by setting, and what they say of default_transaction_read_only.
func (s State) records() (records map[string]fencemark.Record, readOnly string, err error) {
	records = map[string]fencemark.Record{}
	for _, name := range []string{syncNames, preload} {
		if text, marked := s.mark(name); marked {
			if records[name], err = fencemark.Parse(text); err != nil {
				return nil, "", err
			}
			readOnly = records[name].ReadOnly
		}
	}
	return records, readOnly, nil
}
