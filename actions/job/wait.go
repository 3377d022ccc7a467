package job

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
)

// waiting says why a Job has not ended. The cluster never fails one whose pod it refuses or cannot start.
func (s step) waiting(ctx context.Context, move actions.Move, job batchv1.Job) error {
	why, stuck := s.trouble(ctx, move, job)
	if why != "" {
		why = ": " + why
	}
	return s.patience.bear(fmt.Errorf("waiting for the Job %s%s", job.Name, why), stuck)
}

func (s step) trouble(ctx context.Context, move actions.Move, job batchv1.Job) (why string, stuck bool) {
	status := job.Status
	if job.Spec.Suspend != nil && *job.Spec.Suspend {
		return "a queue or a person has suspended it", false
	}
	if !kube.Overdue(move) || (status.Ready != nil && *status.Ready > 0) {
		return "", false
	}
	ctx, cancel := context.WithTimeout(ctx, kube.Glance)
	defer cancel()
	// Without the grant, the Job's own status still shows that it has no pod.
	pods, _ := s.namespace(move.To).Pods(ctx, metav1.FormatLabelSelector(job.Spec.Selector))
	switch {
	case status.Active > 0:
		return pods.Trouble(job.Spec.Selector)
	case status.Failed+status.Succeeded > 0 || status.UncountedTerminatedPods.Size() > 0: // It is between two pods.
		return pods.Refusal(job.UID), false
	}
	return cmp.Or(pods.Refusal(job.UID), "the cluster has created no pod for it, and kubectl describe says why"), true
}

// patience ends a wait in which nothing runs. The step's own time is for the Job's work, and the steps after it are waiting too.
type patience struct {
	limit time.Duration

	mu          sync.Mutex
	since, last time.Time
}

// bear returns err, as a permanent one once the step has been stuck without a break for the limit.
func (p *patience) bear(err error, stuck bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if now.Sub(p.last) > time.Minute { // Attempts are seconds apart, so this is a new wait.
		p.since = now
	}
	p.last = time.Time{}
	switch {
	case !stuck || p.limit == 0:
	case now.Sub(p.since) >= p.limit:
		return actions.Permanent(fmt.Errorf("%w; that has lasted the start_timeout of %s, so cure it and resume", err, p.limit))
	default:
		p.last = now
	}
	return err
}

// refused bears a credential that the cluster does not accept, and passes any other error on.
func (p *patience) refused(err error) error {
	if apierrors.IsUnauthorized(err) {
		return p.bear(err, true)
	}
	return err
}
