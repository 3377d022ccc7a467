package kubernetes

import (
	"context"
	"slices"
	"strings"

	"failover-monitor/actions/internal/kube"
)

// The annotations of kube-downscaler.
const (
	excluded = "downscaler/exclude"
	// downscaled is on what it has taken down, and says where to take it up to.
	downscaled = "downscaler/original-replicas"
)

// scheduled reports whether annotations put an object or a namespace under the downscaler.
func scheduled(annotations map[string]string) bool {
	return slices.ContainsFunc([]string{"original-replicas", "uptime", "downtime", "downscale-period", "force-downtime"}, func(name string) bool {
		return !slices.Contains([]string{"", "false"}, annotations["downscaler/"+name])
	})
}

func exempt(annotations map[string]string) bool {
	value, ok := annotations[excluded]
	return ok && !strings.EqualFold(value, "false")
}

// onSchedule reports whether the whole namespace is known to be under the downscaler.
func (c *cluster) onSchedule(ctx context.Context) bool {
	namespace, err := c.namespace.Get(ctx)
	return err == nil && scheduled(namespace.Annotations) && !exempt(namespace.Annotations)
}

// exclusion returns the annotations that keep the downscaler off o, if it needs any.
func (o object) exclusion(onSchedule bool) kube.Annotations {
	if exempt(o.meta.Annotations) || (!onSchedule && !scheduled(o.meta.Annotations)) {
		return nil
	}
	set := kube.Annotations{excluded: new("true")}
	// The downscaler now removes this, and without it would never start the standby again. As part of the change, it is kept.
	if count, ok := o.meta.Annotations[downscaled]; ok {
		set[downscaled] = &count
	}
	return set
}
