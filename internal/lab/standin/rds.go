package standin

import (
	"net/http"
	"strconv"
	"strings"
)

// Instance is an RDS DB instance.
type Instance struct {
	ARN      string `xml:"DBInstanceArn"`
	Engine   string
	Status   string `xml:"DBInstanceStatus"`
	Endpoint string `xml:"Endpoint>Address"`
	// Source is the ARN of the instance that it replicates, and Replication how that goes.
	Source      string        `xml:"ReadReplicaSourceDBInstanceIdentifier,omitempty"`
	Replication []Replication `xml:"StatusInfos>DBInstanceStatusInfo"`
	Retention   int           `xml:"BackupRetentionPeriod"`
	MultiAZ     bool
	// Rest is XML with any other fields.
	Rest string `xml:",innerxml"`

	// Work, if set, is called in each status that a promotion passes through, and that lasts until it returns.
	// They are available, where the request does not show yet, modifying and rebooting. It ends in backing-up.
	Work func(status string) `xml:"-"`
	// Promotions counts the requests that were accepted.
	Promotions int `xml:"-"`
}

// Replication is the state of a read replica's link.
type Replication struct {
	Status string
	Normal bool
}

// PutInstances creates or replaces DB instances.
func (a *AWS) PutInstances(instances ...Instance) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, i := range instances {
		a.instances[instanceKey(i.ARN)] = &i
	}
}

// Instance returns one as it is now.
func (a *AWS) Instance(arn string) Instance {
	a.mu.Lock()
	defer a.mu.Unlock()
	return *a.instances[instanceKey(arn)]
}

func instanceKey(arn string) string { return regionOf(arn) + "/" + arn[strings.LastIndex(arn, ":")+1:] }

// instance serves a call that names a DB instance, which only its own region knows.
func (a *AWS) instance(c awsCall) {
	i := a.instances[c.region+"/"+strings.ToLower(c.FormValue("DBInstanceIdentifier"))]
	days, err := strconv.Atoi(c.FormValue("BackupRetentionPeriod"))
	if err != nil {
		days = 1
	}
	switch {
	case i == nil:
		c.fail(http.StatusNotFound, "DBInstanceNotFound")
	case c.FormValue("Action") == "DescribeDBInstances":
		writeXML(c, "DescribeDBInstancesResponse", struct {
			Instance *Instance `xml:"DescribeDBInstancesResult>DBInstances>DBInstance"`
		}{i})
	case days < 0 || days > 35 || strings.HasPrefix(i.Engine, "aurora"):
		c.fail(http.StatusBadRequest, "InvalidParameterValue")
	case i.Source == "" || i.Status != "available" || i.Promotions > 0:
		c.fail(http.StatusBadRequest, "InvalidDBInstanceState")
	default:
		i.Promotions++
		go a.promote(i, days)
		writeXML(c, "PromoteReadReplicaResponse", struct {
			Result struct{} `xml:"PromoteReadReplicaResult"`
		}{})
	}
}

func (a *AWS) promote(i *Instance, days int) {
	for _, status := range []string{"available", "modifying", "rebooting", "backing-up"} {
		a.mu.Lock()
		// When RDS forgets the source is not documented, so a client must not take that for the end.
		if i.Status = status; status == "rebooting" {
			i.Source, i.Replication, i.Retention = "", nil, days
		}
		a.mu.Unlock()
		if i.Work != nil && status != "backing-up" {
			i.Work(status)
		}
	}
}
