package e2e

import (
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// onOneEtcd returns three voting daemons on one etcd member with the given flags, and a client of it.
func onOneEtcd(t *testing.T, flags ...string) (*team, *clientv3.Client) {
	c := &team{rig: newRig(t)}
	var err error
	c.etcd, err = c.StartEtcd(1, flags...)
	c.ok(err)
	for _, name := range lab.Voters {
		c.members = append(c.members, c.join(name))
	}
	c.startAll()
	c.ready()
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{c.etcd[0].Address}, Logger: zap.NewNop()})
	c.ok(err)
	t.Cleanup(func() { _ = client.Close() })
	return c, client
}

func TestAFullEtcdLeavesAPersonAWayToFailOver(t *testing.T) {
	c, client := onOneEtcd(t, "--quota-backend-bytes", "1048576")
	m := c.members[0]
	revision := func() int64 {
		response, err := client.Get(c.ctx, "nothing")
		c.ok(err)
		return response.Header.Revision
	}
	// The members themselves do not fill it.
	c.until("three rounds without a write", func() bool {
		before := revision()
		m.rounds(3)
		return revision() == before
	})
	c.ready()

	c.until("a full etcd", func() bool {
		_, err := client.Put(c.ctx, "another service", strings.Repeat("x", 200_000))
		return err != nil && err.Error() == rpctypes.ErrNoSpace.Error()
	})
	expect.Has(t, m.cli(1, "check"), "FAIL no_quorum", "the alarm NOSPACE")
	m.cli(0, "cluster", "export")
	c.destroy(c.east)
	c.paged("member/ams/no_quorum")
	expect.Has(t, m.order(1, "failover", "--force"), "runbooks/cluster.md")
	c.untouched()

	m.stop()
	m.order(0, "failover", "--without-cluster")
	m.movedTo(c.west)
	m.start()

	// The cure in the runbook. The cluster then learns of the run.
	_, err := client.Delete(c.ctx, "another service")
	c.ok(err)
	_, err = client.Compact(c.ctx, revision(), clientv3.WithCompactPhysical())
	c.ok(err)
	_, err = client.Defragment(c.ctx, c.etcd[0].Address)
	c.ok(err)
	_, err = client.AlarmDisarm(c.ctx, &clientv3.AlarmMember{})
	c.ok(err)
	c.once(c.members...)
}
