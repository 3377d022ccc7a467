package rejoin

import (
	"cmp"
	"context"
	"regexp"
	"slices"
	"strings"

	"failover-monitor/internal/fencemark"
)

// identity is how the source knows its replica.
type identity struct {
	// name is in primary_conninfo. Without one, the server goes by its cluster_name.
	name, clusterName, slot string
}

func (i identity) shown() string { return cmp.Or(i.name, i.clusterName, "walreceiver") }

// ownIdentity is the one that this server has, or had when it was last a replica.
func (r *run) ownIdentity() (i identity, conninfo map[string]string, err error) {
	text, err := r.tools.setting("primary_conninfo")
	if err == nil {
		i.clusterName, err = r.tools.setting("cluster_name")
	}
	if err == nil {
		i.slot, err = r.tools.setting("primary_slot_name")
	}
	conninfo = parseConninfo(text)
	i.name = conninfo["application_name"]
	return i, conninfo, err
}

var standbyName = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,()]+`)

// identify picks the names that this server had as a replica or, if it has never been one, those that the source had.
// A name that the source waits for comes before either.
func (r *run) identify(ctx context.Context) (identity, error) {
	i, conninfo, err := r.ownIdentity()
	if err != nil {
		return i, err
	}
	theirs := parseConninfo(r.source.settings["primary_conninfo"])["application_name"]
	awaited := standbyName.FindAllString(r.source.settings[fencemark.SyncNames], -1)
	choices := []string{i.shown(), r.Site, theirs}
	if len(conninfo) == 0 && i.clusterName == "" {
		i.name = theirs
	}
	for _, name := range slices.Backward(choices) {
		if name != "" && slices.ContainsFunc(awaited, func(one string) bool { return strings.EqualFold(strings.Trim(one, `"`), name) }) {
			i.name = name
		}
	}
	i.name = cmp.Or(r.source.target.Keywords()["application_name"], i.name)
	i.slot = cmp.Or(i.slot, r.source.settings["primary_slot_name"])
	// Another replica may have taken the name since. Our own last connection may linger too.
	taken, err := value[bool](ctx, r.source, `SELECT application_name <> $2 FROM pg_replication_slots JOIN pg_stat_replication ON pid = active_pid WHERE slot_name = $1`, i.slot, i.shown())
	if taken {
		i.slot = strings.ToLower(strings.ReplaceAll(r.Site, "-", "_"))
	}
	return i, err
}
