package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
)

// Dropped is a synchronous_standby_names as it was before DropSyncNames.
type Dropped struct {
	Value string `json:"value"`
	// Altered is true if postgresql.auto.conf gave it.
	Altered bool `json:"altered,omitempty"`
}

// Dropped returns what dropping synchronous_standby_names would have to remember.
func (s State) Dropped() Dropped { return Dropped{s.SyncNames, s.settings[syncNames].Altered} }

// RestoreSyncNames takes DropSyncNames back, unless somebody has set another value. It fails while commits would then wait.
func (s *Session) RestoreSyncNames(ctx context.Context, was Dropped) error {
	state, err := s.State(ctx)
	switch {
	case err != nil || state.SyncNames != "":
		return err
	case !state.Replica && !satisfied(was.Value, state.Replicas):
		return fmt.Errorf("its standbys %q do not satisfy %s = '%s', so commits would wait", state.Replicas, syncNames, was.Value)
	case !was.Altered:
		// The other files may give another value by now, or none.
		if state, err = s.configure(ctx, restore(syncNames, nil)); err != nil || (state.SyncNames != "" && (state.Replica || !state.Stranded)) {
			return err
		}
	}
	if state, err = s.configure(ctx, restore(syncNames, &was.Value)); err == nil && state.SyncNames != was.Value {
		err = errors.New(cmp.Or(state.fixed(syncNames), syncNames+" did not change"))
	}
	return err
}
