package lab

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"failover-monitor/internal/lab/standin"
)

// nested returns the value at a dotted path, and whether there is one.
func nested[T any](object *standin.Object, path string) (T, bool) {
	found, _, _ := unstructured.NestedFieldNoCopy(object.Object, strings.Split(path, ".")...)
	value, ok := found.(T)
	return value, ok
}

func stringAt(object *standin.Object, path string) string {
	value, _ := nested[string](object, path)
	return value
}

func isTrue(object *standin.Object, path string) bool {
	value, _ := nested[bool](object, path)
	return value
}

func invalid(object *standin.Object, path, why string) error {
	return apierrors.NewInvalid(object.GroupVersionKind().GroupKind(), object.GetName(), field.ErrorList{field.Forbidden(field.NewPath(path), why)})
}

// admitCrunchy fills in the default of its schema.
func admitCrunchy(_, next *standin.Object) error {
	if standby, ok := nested[map[string]any](next, "spec.standby"); ok && standby["enabled"] == nil {
		standby["enabled"] = true
	}
	return nil
}

func (o *Operator) crunchy(ctx context.Context, object *standin.Object) error {
	if isTrue(object, "spec.paused") {
		return nil
	}
	if err := o.run(ctx, !isTrue(object, "spec.shutdown")); err != nil || o.stopped || !o.follows() || isTrue(object, "spec.standby.enabled") {
		return err
	}
	return o.promote(ctx)
}

func admitZalando(_, next *standin.Object) error {
	if instances, ok := nested[int64](next, "spec.numberOfInstances"); !ok || instances < 0 {
		return invalid(next, "spec.numberOfInstances", "it is required, and not negative")
	}
	if standby, ok := nested[map[string]any](next, "spec.standby"); ok && len(standby) == 0 {
		return invalid(next, "spec.standby", "it needs a host or an archive")
	}
	return nil
}

func (o *Operator) zalando(ctx context.Context, object *standin.Object) error {
	instances, _ := nested[int64](object, "spec.numberOfInstances")
	_, standby := nested[map[string]any](object, "spec.standby")
	if err := o.run(ctx, instances > 0); err != nil || o.stopped || !o.follows() || standby {
		return err
	}
	if err := o.site.Postgres.Restart(ctx); err != nil { // The pods roll first.
		return err
	}
	return o.promote(ctx)
}

const fencedInstances = "cnpg.io/fencedInstances"

// demotionToken is what CloudNativePG takes from pg_controldata.
type demotionToken struct {
	Timeline   string `json:"latestCheckpointTimelineID"`
	File       string `json:"redoWalFile"`
	Cluster    string `json:"databaseSystemIdentifier"`
	Redo       string `json:"latestCheckpointREDOLocation"`
	Time       string `json:"timeOfLatestCheckpoint"`
	OperatorAt string `json:"operatorVersion"`
}

func parseToken(encoded string) (token demotionToken, err error) {
	data, err := base64.StdEncoding.DecodeString(encoded)
	if err = cmp.Or(err, json.Unmarshal(data, &token)); err == nil && slices.Contains([]string{token.Timeline, token.File, token.Cluster, token.Redo, token.Time, token.OperatorAt}, "") {
		err = errors.New("a field is empty")
	}
	return token, err
}

func (o *Operator) controlData(ctx context.Context) (demotionToken, error) {
	output, err := o.site.Postgres.command(ctx, `LC_ALL=C pg_controldata`).Output()
	lines := map[string]string{}
	for line := range strings.Lines(string(output)) {
		name, value, _ := strings.Cut(line, ":")
		lines[strings.TrimPrefix(name, "Latest checkpoint's ")] = strings.TrimSpace(value)
	}
	return demotionToken{lines["TimeLineID"], lines["REDO WAL file"], lines["Database system identifier"], lines["REDO location"], lines["Time of latest checkpoint"], "1.30.0"}, err
}

func isReplicaCluster(object *standin.Object) bool {
	if enabled, set := nested[bool](object, "spec.replica.enabled"); set {
		return enabled
	}
	_, has := nested[map[string]any](object, "spec.replica")
	return has && stringAt(object, "spec.replica.primary") != cmp.Or(stringAt(object, "spec.replica.self"), object.GetName())
}

func (o *Operator) admitCloudNativePG(old, next *standin.Object) error {
	if o.Asleep.Load() {
		return apierrors.NewInternalError(errors.New(`failed calling webhook "mcluster.cnpg.io": no endpoints available`))
	}
	if _, has := nested[map[string]any](next, "spec.replica"); !has {
		return nil
	}
	external, _ := nested[[]any](next, "spec.externalClusters")
	for _, key := range []string{"source", "self", "primary"} {
		name := stringAt(next, "spec.replica."+key)
		if (name != "" || key == "source") && !slices.ContainsFunc(external, func(e any) bool { return e.(map[string]any)["name"] == name }) {
			return invalid(next, "spec.replica."+key, "no external cluster is called "+name)
		}
	}
	_, enabled := nested[bool](next, "spec.replica.enabled")
	token := stringAt(next, "spec.replica.promotionToken")
	switch _, malformed := parseToken(token); {
	case enabled && stringAt(next, "spec.replica.primary") != "":
		return invalid(next, "spec.replica.enabled", "it does not go with primary")
	case isReplicaCluster(old) != isReplicaCluster(next) && isTrue(next, "status.switchReplicaClusterStatus.inProgress"):
		return invalid(next, "spec.replica.enabled", "a demotion is in progress")
	case token == "":
	case isReplicaCluster(next) || stringAt(next, "spec.replica.minApplyDelay") != "":
		return invalid(next, "spec.replica.promotionToken", "only a primary without minApplyDelay may have one")
	case malformed != nil:
		return invalid(next, "spec.replica.promotionToken", malformed.Error())
	}
	return nil
}

func (o *Operator) cloudNativePG(ctx context.Context, object *standin.Object) error {
	replica := isReplicaCluster(object)
	if replica && !o.follows() {
		return o.demote(ctx)
	}
	if err := o.run(ctx, object.GetAnnotations()[fencedInstances] != `["*"]`); err != nil || o.stopped || replica || !o.follows() {
		return err
	}
	if encoded := stringAt(object, "spec.replica.promotionToken"); encoded != "" && encoded != stringAt(object, "status.lastPromotionToken") {
		token, _ := parseToken(encoded)
		err := o.site.Postgres.Exec(ctx, "postgres", "CHECKPOINT")
		if own, unread := o.controlData(ctx); err != nil || unread != nil || own != token {
			o.status("phase: Cluster is unrecoverable and needs manual intervention")
			return cmp.Or(err, unread, fmt.Errorf("the promotion token says %v, and the server %v", token, own))
		}
		o.status("lastPromotionToken: %q", encoded)
	}
	if err := o.promote(ctx); err != nil {
		return err
	}
	return o.site.Postgres.Restart(ctx) // For archive_mode.
}

// demote stops the primary, makes it a replica, gives its token, and lifts the fence.
func (o *Operator) demote(ctx context.Context) error {
	o.status("switchReplicaClusterStatus: {inProgress: true}")
	server := o.site.Postgres
	err := o.run(ctx, false)
	if err == nil {
		err = server.Shell(ctx, `cd "$PGDATA"; touch standby.signal; sed -i '/^primary_/d' postgresql.auto.conf; echo "$UPSTREAM" >>postgresql.auto.conf`,
			"UPSTREAM="+server.upstream(o.lab.Links[o.lab.Other(o.site).Name+".replication"].Address()))
	}
	token, unread := o.controlData(ctx)
	data, _ := json.Marshal(token)
	o.status("demotionToken: %q, switchReplicaClusterStatus: {inProgress: null}", base64.StdEncoding.EncodeToString(data))
	o.Patch("operator", o.Namespace, o.Name, "{metadata: {annotations: {"+fencedInstances+": null}}}")
	return cmp.Or(err, unread, o.run(ctx, true))
}
