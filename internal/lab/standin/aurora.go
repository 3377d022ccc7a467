package standin

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
)

// auroraMoveTime is how long a failover or switchover takes.
const auroraMoveTime = 300 * time.Millisecond

// GlobalCluster is an Aurora Global Database.
type GlobalCluster struct {
	Name string
	// Versions maps each member's ARN to its engine version, and Writer is one of those ARNs.
	Versions map[string]string
	Writer   string
	// Statuses maps a member's ARN to its status, and Instances to those of its instances.
	// A member that is left out is available, with one available instance.
	Statuses  map[string]string
	Instances map[string][]string
	// Resyncing is the ARN of a member that Aurora is still rebuilding, if there is one.
	Resyncing string
	// ReaderEndpoint is that of every member.
	ReaderEndpoint string
	// Promote, if set, is called when a member is about to become the writer.
	Promote func(arn string)
	// Moves lists each operation that was accepted, with the region that it was asked in.
	Moves []string

	moving *failoverState
}

type failoverState struct {
	Status string
	To     string `xml:"ToDbClusterArn"`
}

// PutGlobalCluster creates or replaces the account's global cluster.
func (a *AWS) PutGlobalCluster(global GlobalCluster) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.global = global
}

// GlobalCluster returns it as it is now.
func (a *AWS) GlobalCluster() GlobalCluster {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.global
}

func (g *GlobalCluster) status(arn string) string { return cmp.Or(g.Statuses[arn], "available") }

func (g *GlobalCluster) instances(arn string) []string {
	if statuses, set := g.Instances[arn]; set {
		return statuses
	}
	return []string{"available"}
}

func regionOf(arn string) string { return strings.Split(arn, ":")[3] }

func (a *AWS) rds(c awsCall) {
	g := &a.global
	switch action, cluster := c.FormValue("Action"), c.FormValue("DBClusterIdentifier"); {
	case action == "DescribeDBClusters" && (g.Versions[cluster] == "" || regionOf(cluster) != c.region):
		c.fail(http.StatusNotFound, "DBClusterNotFoundFault")
	case action == "DescribeDBClusters":
		g.describeCluster(c, cluster)
	case action == "DescribeDBInstances":
		g.describeInstances(c, c.FormValue("Filters.Filter.1.Values.Value.1"))
	case c.FormValue("GlobalClusterIdentifier") != g.Name:
		c.fail(http.StatusNotFound, "GlobalClusterNotFoundFault")
	case action == "DescribeGlobalClusters":
		g.describe(c)
	default:
		a.move(c, action)
	}
}

func (g *GlobalCluster) describeCluster(c awsCall, arn string) {
	type cluster struct {
		EngineVersion, Status, Endpoint, ReaderEndpoint string
		Members                                         []struct{} `xml:"DBClusterMembers>DBClusterMember"`
	}
	writeXML(c, "DescribeDBClustersResponse", struct {
		Cluster cluster `xml:"DescribeDBClustersResult>DBClusters>DBCluster"`
	}{cluster{g.Versions[arn], g.status(arn), "writer.test", g.ReaderEndpoint, make([]struct{}, len(g.instances(arn)))}})
}

func (g *GlobalCluster) describeInstances(c awsCall, arn string) {
	type instance struct{ DBInstanceStatus string }
	var reply struct {
		Instances []instance `xml:"DescribeDBInstancesResult>DBInstances>DBInstance"`
	}
	if g.Versions[arn] != "" && regionOf(arn) == c.region {
		for _, status := range g.instances(arn) {
			reply.Instances = append(reply.Instances, instance{status})
		}
	}
	writeXML(c, "DescribeDBInstancesResponse", reply)
}

func (g *GlobalCluster) describe(c awsCall) {
	type member struct {
		Arn                   string `xml:"DBClusterArn"`
		IsWriter              bool
		SynchronizationStatus string
	}
	var reply struct {
		Global struct {
			Members []member       `xml:"GlobalClusterMembers>GlobalClusterMember"`
			Moving  *failoverState `xml:"FailoverState"`
		} `xml:"DescribeGlobalClustersResult>GlobalClusters>GlobalClusterMember"`
	}
	reply.Global.Moving = g.moving
	for _, arn := range slices.Sorted(maps.Keys(g.Versions)) {
		reply.Global.Members = append(reply.Global.Members, member{arn, arn == g.Writer, map[bool]string{false: "connected", true: "pending-resync"}[arn == g.Resyncing]})
	}
	writeXML(c, "DescribeGlobalClustersResponse", reply)
}

func (a *AWS) move(c awsCall, action string) {
	g, target := &a.global, c.FormValue("TargetDbClusterIdentifier")
	if g.Versions[target] == "" {
		c.fail(http.StatusNotFound, "DBClusterNotFoundFault")
		return
	}
	// Without AllowDataLoss a failover is a switchover, which needs both regions.
	status, region := "switching-over", regionOf(g.Writer)
	if action == "FailoverGlobalCluster" && c.FormValue("AllowDataLoss") == "true" {
		status, region = "failing-over", regionOf(target)
	}
	switch {
	case region != c.region:
		c.fail(http.StatusBadRequest, "InvalidParameterValue")
	case g.moving != nil:
		c.fail(http.StatusBadRequest, "InvalidGlobalClusterStateFault")
	case target == g.Writer || g.Versions[target] != g.Versions[g.Writer] || slices.Contains(a.lost, regionOf(target)),
		g.status(target) != "available" || !slices.Contains(g.instances(target), "available"):
		c.fail(http.StatusBadRequest, "InvalidDBClusterStateFault")
	default:
		g.moving, g.Moves = &failoverState{status, target}, append(g.Moves, status+" in "+region)
		promote := g.Promote
		time.AfterFunc(auroraMoveTime, func() {
			if promote != nil {
				promote(target)
			}
			a.mu.Lock()
			defer a.mu.Unlock()
			g.Writer, g.moving = target, nil
		})
		_, _ = c.ResponseWriter.Write([]byte("<" + action + "Response><" + action + "Result/></" + action + "Response>"))
	}
}
