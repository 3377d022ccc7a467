package kubernetes

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
)

const keptVersion = 1

// kept is what runs have found at one site before they changed it.
type kept struct {
	Version int `json:"version"`
	// Objects are by kind and name.
	Objects map[string]original `json:"objects"`
}

type original struct {
	UID types.UID `json:"uid"`
	values
}

func keptAt(move actions.Move, site string) (kept, error) {
	k := kept{keptVersion, map[string]original{}}
	if stored := move.Kept[site]; stored != nil && (json.Unmarshal(stored, &k) != nil || k.Version != keptVersion || k.Objects == nil) {
		return k, actions.Permanent(fmt.Errorf("the record of what was raised at %s is damaged, or from a later release; scale that site down by hand", site))
	}
	return k, nil
}

func (k kept) has(r kube.Resource) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(k.Objects)), func(name string) bool { return strings.HasPrefix(name, key(r.Kind, "")) })
}

// keep makes durable what the changes replace at the new site. The first value of each field stands.
func keep(move actions.Move, changes []change) error {
	k, err := keptAt(move, move.To)
	if err != nil || len(changes) == 0 {
		return nil //nolint:nilerr // A record that we cannot read is left as it is, and holds no failover up.
	}
	for _, c := range changes {
		found := c.from()
		if first := k.Objects[c.object.String()]; first.UID == c.meta.UID {
			maps.Copy(found.Counts, first.Counts)
			maps.Copy(found.Annotations, first.Annotations)
		}
		k.Objects[c.object.String()] = original{c.meta.UID, found}
	}
	stored, err := json.Marshal(k)
	if err != nil || bytes.Equal(stored, move.Kept[move.To]) {
		return err
	}
	return move.Keep(move.To, stored)
}
