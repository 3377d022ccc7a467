package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"failover-monitor/grants"
	"failover-monitor/internal/lab/standin"
)

// Flavor is an operator, and how its clusters are set up.
type Flavor string

// The flavors. The first two are CloudNativePG's.
const (
	Distributed Flavor = "distributed"
	Standalone  Flavor = "standalone"
	Crunchy     Flavor = "crunchy"
	Zalando     Flavor = "zalando"
)

// Operator stands in for the one at a site. It runs one cluster, whose one instance is the site's real server.
type Operator struct {
	*standin.Custom
	// Kind is the step's, and Namespace and Name are the resource's.
	Kind, Namespace, Name string
	// Asleep keeps it from acting. CloudNativePG's webhooks then refuse every patch, and the others' patches are stored.
	Asleep atomic.Bool
	// Abrupt makes it stop the server without a shutdown, as when the pod is killed.
	Abrupt atomic.Bool

	lab    *Lab
	site   *Site
	flavor Flavor
	wake   chan struct{}
	// mu is held while it acts. stopped is true while the server is down by its doing.
	mu      sync.Mutex
	stopped bool
	failure error
}

// AddOperators puts both servers under operators, and leaves the monitor with only the grants that are shipped for those.
// It returns the primary's and the standby's, and the edits for Configure that put their step in the plan.
func (l *Lab) AddOperators(ctx context.Context, flavor Flavor) (east, west *Operator, edits []string, err error) {
	role, err := grants.Files.ReadFile("postgres-operator.sql")
	if err == nil {
		err = l.Primary.Postgres.Exec(ctx, "postgres",
			fmt.Sprintf("DROP OWNED BY failover; DROP ROLE failover; %s ALTER ROLE failover PASSWORD '%s'", role, l.Primary.Postgres.password))
	}
	east, west = l.newOperator(ctx, flavor, l.Primary), l.newOperator(ctx, flavor, l.Standby)
	for _, o := range []*Operator{east, west} {
		if err == nil {
			err = o.site.Postgres.Restart(ctx)
		}
		o.Apply("kubectl", o.Manifest(o == west))
		o.report(true)
	}
	if err == nil {
		err = l.Standby.Postgres.AwaitTrue(ctx, "SELECT ("+Streaming+") AND pg_has_role('failover', 'pg_checkpoint', 'USAGE')")
	}
	step := fmt.Sprintf("kind = %q\nnamespace = %q\nclusters = { helsinki = %q, nuremberg = %q }", east.Kind, east.Namespace, east.Name, west.Name)
	return east, west, []string{`kind = "postgres"`, step}, err
}

func clusterName(site *Site) string { return "pg-" + site.Name[:3] }

func (l *Lab) newOperator(ctx context.Context, flavor Flavor, site *Site) *Operator {
	o := &Operator{Kind: string(flavor), Namespace: "databases", Name: clusterName(site), lab: l, site: site, flavor: flavor, wake: make(chan struct{}, 1)}
	var crd standin.CRD
	var reconcile func(context.Context, *standin.Object) error
	const patroni = " -c wal_level=replica -c max_wal_senders=10"
	switch options := "-c cluster_name=" + o.Name; flavor {
	case Crunchy:
		crd, reconcile = standin.CRD{Group: "postgres-operator.crunchydata.com", Version: "v1beta1", Plural: "postgresclusters", Kind: "PostgresCluster", Webhook: admitCrunchy}, o.crunchy
		site.Postgres.Options = options + "-ha -c ssl_cert_file=/pgconf/tls/tls.crt" + patroni
	case Zalando:
		crd, reconcile = standin.CRD{Group: "acid.zalan.do", Version: "v1", Plural: "postgresqls", Kind: "postgresql", Webhook: admitZalando}, o.zalando
		site.Postgres.Options, o.Namespace = options+" -c bg_mon.listen_address=0.0.0.0"+patroni, standin.Namespace
	default:
		crd, reconcile = standin.CRD{Group: "postgresql.cnpg.io", Version: "v1", Plural: "clusters", Kind: "Cluster", Webhook: o.admitCloudNativePG}, o.cloudNativePG
		site.Postgres.Options, o.Kind = options+" -c cnpg.config_sha256=0f -c archive_mode=on -c archive_command=true", "cloudnativepg"
	}
	crd.Controller = func(*standin.Object) { o.Wake() }
	o.Custom = site.Kubernetes.Install(crd)
	site.Kubernetes.Bind(o.Namespace, "kubernetes-"+o.Kind+".yaml")

	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	l.cleanup = append(l.cleanup, running.Wait, cancel)
	running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-o.wake:
			}
			o.mu.Lock()
			if object := o.Object(); object != nil && !o.Asleep.Load() {
				o.failure = errors.Join(o.failure, reconcile(ctx, object))
			}
			o.mu.Unlock()
		}
	})
	return o
}

// Manifest is the resource as its owners would write it, for a primary or for a replica of the other site.
func (o *Operator) Manifest(replica bool) string {
	other := clusterName(o.lab.Other(o.site))
	pick := func(ofReplica, ofPrimary string) string {
		if replica {
			return ofReplica
		}
		return ofPrimary
	}
	external := fmt.Sprintf("instances: 1, externalClusters: [{name: %s}, {name: %s}]", o.Name, other)
	spec := map[Flavor]string{
		Distributed: fmt.Sprintf("%s, replica: {primary: %s, source: %s}", external, pick(other, o.Name), other),
		Standalone:  pick(external+", replica: {enabled: true, source: "+other+"}", "instances: 1"),
		Crunchy:     "postgresVersion: 15" + pick(", standby: {enabled: true, host: "+other+"}", ""),
		Zalando:     "numberOfInstances: 1" + pick(", standby: {standby_host: "+other+"}", ""),
	}[o.flavor]
	return fmt.Sprintf("{metadata: {name: %s, namespace: %s}, spec: {%s}}", o.Name, o.Namespace, spec)
}

// Object returns the resource, or nil.
func (o *Operator) Object() *standin.Object { return o.Get(o.Namespace, o.Name) }

// Edit is a person's merge patch, in YAML.
func (o *Operator) Edit(patch string) { o.Patch("kubectl", o.Namespace, o.Name, patch) }

// Wake makes it look at the resource again.
func (o *Operator) Wake() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// Err returns whatever it has failed to do, once it is at rest.
func (o *Operator) Err() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.failure
}

// Recreate is a person's deleting the resource, and making it anew as a replica of the other site.
func (o *Operator) Recreate(ctx context.Context) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.Delete(o.Namespace, o.Name)
	o.Apply("kubectl", o.Manifest(true))
	o.stopped = false
	o.report(true)
	return o.lab.Rebuild(ctx, o.site)
}

func (o *Operator) status(format string, args ...any) {
	o.Patch("operator", o.Namespace, o.Name, "{status: {"+fmt.Sprintf(format, args...)+"}}")
}

// report says whether the instance runs, as each operator does.
func (o *Operator) report(running bool) {
	var pods int32
	if running {
		pods = 1
	}
	switch o.flavor {
	case Crunchy:
		o.status("observedGeneration: %d, instances: [{name: one, replicas: %d, readyReplicas: %[2]d}]", o.Object().GetGeneration(), pods)
	case Zalando:
		o.status("PostgresClusterStatus: Running")
		o.site.Kubernetes.Put(standin.Workload{Resource: "statefulsets", Name: o.Name, Image: "spilo", Replicas: pods})
	default:
		o.status("readyInstances: %d", pods)
	}
}

// run stops the server, or starts one that it has stopped. One that has crashed stays down, like a pod on a lost node.
func (o *Operator) run(ctx context.Context, wanted bool) (err error) {
	switch server := o.site.Postgres; {
	case wanted && o.stopped:
		err = server.Start(ctx)
	case !wanted && o.Abrupt.Load():
		err = server.Crash(ctx)
	case !wanted:
		err = server.Shell(ctx, `if pg_ctl status; then pg_ctl stop -m fast; fi`)
	}
	o.stopped = !wanted
	o.report(wanted)
	return err
}

// follows reports whether the data is a replica's.
func (o *Operator) follows() bool {
	_, err := os.Stat(filepath.Join(o.site.Postgres.dir, "data", "standby.signal"))
	return err == nil
}

func (o *Operator) promote(ctx context.Context) error {
	return o.site.Postgres.Shell(ctx, `pg_ctl promote`)
}
