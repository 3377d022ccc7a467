package pg

import (
	"context"
	"errors"
)

// Unfence lifts our fence, if any part of it is there, and reports whether it was.
// It leaves postgresql.auto.conf with the settings that it had before.
func (s *Session) Unfence(ctx context.Context) (bool, error) {
	// The reload shows a part that was written and never took effect.
	state, err := s.configure(ctx)
	if err != nil || !state.Marked {
		return false, err
	}
	records, before, err := state.records()
	if err != nil {
		return false, err
	}
	var statements []string
	switch before {
	case "unset":
		statements = append(statements, restore(readOnly, nil))
	case "on", "off":
		statements = append(statements, restore(readOnly, &before))
	}
	for _, name := range []string{preload, syncNames} {
		if r, marked := records[name]; marked && r.First {
			statements = append(statements, restore(name, nil))
		} else if marked {
			statements = append(statements, restore(name, r.Own))
		}
	}
	s.lock = ""
	if state, err = s.configure(ctx, statements...); err != nil {
		return false, err
	}
	// Format 1 does not say where the value came from. If the other files do not give it, it was in this one.
	if r := records[syncNames]; r.First && state.SyncNames != *r.Own {
		if state, err = s.configure(ctx, restore(syncNames, r.Own)); err != nil {
			return false, err
		}
	}
	locked := false
	if _, had := records[preload]; had {
		locked, err = s.server.locked(ctx)
	}
	if err == nil && (locked || state.Marked) {
		err = errors.New("the fence is still in force; see the server's log for an error in its configuration")
	}
	return true, err
}
