package patroni

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// kept is a cluster's configuration from before we changed it.
type kept struct {
	// StandbyCluster is the table that a promotion removed.
	StandbyCluster map[string]json.RawMessage `json:"standby_cluster,omitempty"`
	// Rewind is use_pg_rewind, or null, if we have turned that on.
	Rewind json.RawMessage `json:"use_pg_rewind,omitempty"`
}

func keptAt(move actions.Move, site string) (k kept) {
	_ = json.Unmarshal(move.Kept[site], &k) // Nothing, if nothing is kept.
	return k
}

func (k kept) store(move actions.Move) error {
	found, err := json.Marshal(k)
	if err != nil {
		return err
	}
	return move.Keep(move.To, found)
}

// whole is the dynamic configuration with every key of standby_cluster.
type whole struct {
	StandbyCluster map[string]json.RawMessage `json:"standby_cluster"`
	PostgreSQL     struct {
		Rewind json.RawMessage `json:"use_pg_rewind"`
	} `json:"postgresql"`
}

// Remember implements takeover.Rememberer.
func (p promoter) Remember(ctx context.Context, move actions.Move) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	config, _, err := get[whole](ctx, p.api, move.To, "/config")
	if err != nil || len(config.StandbyCluster) == 0 || strings.Contains(string(config.StandbyCluster["restore_command"]), fenceCommand) {
		return err
	}
	k := keptAt(move, move.To)
	k.StandbyCluster = config.StandbyCluster
	return k.store(move)
}

// PlanPutBack implements takeover.Rememberer.
func (p promoter) PlanPutBack(move actions.Move) (changes []string) {
	for _, site := range slices.Sorted(maps.Keys(move.Kept)) {
		if was := keptAt(move, site).Rewind; was != nil {
			changes = append(changes, fmt.Sprintf("Patroni at %s: use_pg_rewind -> %s", site, was))
		}
	}
	return changes
}

// PutBack implements takeover.Rememberer. The standby has its standby_cluster again from Follow.
func (p promoter) PutBack(ctx context.Context, move actions.Move) error {
	for site := range move.Kept {
		if was := keptAt(move, site).Rewind; was != nil {
			if _, err := p.patch(ctx, site, fmt.Sprintf(`{"postgresql": {"use_pg_rewind": %s}}`, was), always); err != nil {
				return err
			}
		}
	}
	return nil
}

// upstream returns the standby_cluster by which To follows From: the one that it had, or else the address of From's leader.
func (p promoter) upstream(ctx context.Context, move actions.Move) (map[string]json.RawMessage, error) {
	if was := keptAt(move, move.To).StandbyCluster; was != nil {
		return was, nil
	}
	address := p.replication[move.From]
	if address == "" {
		members, err := p.Members(ctx, move.From)
		if err == nil && members.Leader == "" {
			err = fmt.Errorf("Patroni at %s has no leader", move.From)
		}
		if err != nil {
			return nil, err
		}
		address = net.JoinHostPort(members.Host, fmt.Sprint(members.Port))
	}
	host, port, _ := net.SplitHostPort(address)
	quoted, err := json.Marshal(host)
	return map[string]json.RawMessage{"host": quoted, "port": json.RawMessage(port)}, err
}

// PlanFollow implements takeover.Follower.
func (p promoter) PlanFollow(ctx context.Context, move actions.Move, plan *actions.Plan) error {
	config, err := p.patch(ctx, move.To, noChange, always)
	if err != nil {
		return err
	}
	upstream, err := p.upstream(ctx, move)
	if err != nil {
		return err
	}
	if config.Pause {
		setup.Fail(plan, "paused/"+move.To, "Patroni at "+move.To+" is paused, and would rebuild nothing", "Run patronictl resume there.")
	}
	table, _ := json.Marshal(map[string]json.RawMessage{"host": upstream["host"], "port": upstream["port"]})
	plan.Discards = true
	plan.Changes = append(plan.Changes, fmt.Sprintf("Patroni at %s: standby_cluster -> %s, rewinding or copying each member that has diverged", move.To, table))
	setup.Unproven(plan, "that the members at %s reach that address, and that pg_rewind succeeds on their leader", move.To)
	return nil
}

// Follow implements takeover.Follower. Patroni rewinds a standby cluster's leader, and has no other way to rebuild it.
func (p promoter) Follow(ctx context.Context, move actions.Move) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	upstream, err := p.upstream(ctx, move)
	if err != nil {
		return err
	}
	config, _, err := get[whole](ctx, p.api, move.To, "/config")
	if err != nil {
		return err
	}
	if maps.EqualFunc(config.StandbyCluster, upstream, sameJSON) && on(config.PostgreSQL.Rewind) {
		return p.copyStuck(ctx, move)
	}
	if k := keptAt(move, move.To); !on(config.PostgreSQL.Rewind) {
		if k.Rewind = config.PostgreSQL.Rewind; k.Rewind == nil {
			k.Rewind = json.RawMessage("null")
		}
		if err := k.store(move); err != nil {
			return err
		}
	}
	next := whole{StandbyCluster: map[string]json.RawMessage{}}
	for key := range config.StandbyCluster {
		next.StandbyCluster[key] = nil // A null removes it.
	}
	maps.Copy(next.StandbyCluster, upstream)
	next.PostgreSQL.Rewind = json.RawMessage("true")
	change, err := json.Marshal(next)
	if err == nil {
		_, err = p.patch(ctx, move.To, string(change), always)
	}
	if err == nil {
		move.Note(actions.Note{Text: fmt.Sprintf("made %s a standby cluster of %s", move.To, move.From)})
	}
	return err
}

func sameJSON(a, b json.RawMessage) bool {
	x, _ := json.Marshal(a) // It drops the spaces.
	y, _ := json.Marshal(b)
	return string(x) == string(y)
}

// stall is where a member has stood, and since when.
type stall struct {
	Replayed uint64
	Since    time.Time
}

// copyStuck has Patroni copy each member again that stays behind on an old timeline once its leader follows. Patroni
// looks for a divergence only when a member restarts or gets another leader, so it can overlook one for good.
func (p promoter) copyStuck(ctx context.Context, move actions.Move) error {
	from, err := p.roster(ctx, move.From)
	if err != nil {
		return err
	}
	to, err := p.roster(ctx, move.To)
	timeline := from.leader().Timeline
	if err != nil || timeline == 0 || to.leader().Timeline != timeline {
		return err
	}
	config, err := p.config(ctx, move.To)
	if err != nil {
		return err
	}
	turn, _ := strconv.Atoi(string(config.LoopWait))
	patience, before, stalls := max(5*time.Second, 3*time.Duration(cmp.Or(turn, 10))*time.Second), map[int]stall{}, map[int]stall{}
	_ = json.Unmarshal([]byte(move.Memo), &before) // Empty at first.
	var errs []error
	for i, base := range p.urls[move.To] {
		var status struct {
			State    string
			Timeline int
			Xlog     struct {
				Replayed uint64 `json:"replayed_location"`
			}
		}
		body, err := p.send(ctx, http.MethodGet, base, "/patroni", nil)
		if err != nil || json.Unmarshal([]byte(body), &status) != nil || status.Timeline == timeline || !slices.Contains([]string{"running", "starting", "start failed"}, status.State) {
			continue
		}
		// One that is starting shows no position, and may be replaying hours of WAL.
		if stalls[i] = before[i]; stalls[i].Since.IsZero() || stalls[i].Replayed != status.Xlog.Replayed {
			stalls[i] = stall{status.Xlog.Replayed, time.Now()}
		} else if wait := time.Since(stalls[i].Since); wait > 20*patience || (wait > patience && status.State != "starting") {
			delete(stalls, i)
			if _, err = p.send(ctx, http.MethodPost, base, "/reinitialize", []byte("{}")); err == nil {
				move.Note(actions.Note{Text: fmt.Sprintf("had Patroni copy the member at URL %d of %s again, which stayed on an old timeline", i+1, move.To)})
			}
			errs = append(errs, err)
		}
	}
	if memo, _ := json.Marshal(stalls); string(memo) != move.Memo {
		errs = append(errs, move.Remember(string(memo)))
	}
	return errors.Join(errs...)
}

// Following implements takeover.Follower.
func (p promoter) Following(ctx context.Context, site string, timeline int) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	all, err := p.roster(ctx, site)
	var behind []string
	for _, m := range all.Members {
		if m.Timeline != timeline || (m.State != "running" && m.State != "streaming") {
			behind = append(behind, fmt.Sprintf("%s (%s, timeline %d)", m.Name, m.State, m.Timeline))
		}
	}
	if err == nil && len(behind) > 0 {
		err = fmt.Errorf("waiting for members at %s to reach timeline %d: %s", site, timeline, strings.Join(behind, ", "))
	}
	return err
}
