package job

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
)

const (
	ownerLabel = "failover-monitor/owner"
	// maxStem leaves room for the suffix in a name of 63 characters.
	maxStem = 44
)

// owner identifies one step of one run.
func owner(move actions.Move) string {
	return fmt.Sprintf("%.6x", sha256.Sum256([]byte(move.Service+"/"+move.Run.ID+"/"+move.Step)))
}

func attemptOf(job batchv1.Job) int {
	n, _ := strconv.Atoi(job.Name[strings.LastIndexByte(job.Name, '-')+1:])
	return n
}

// draft returns the Job to create. Its name is fixed by the run, so creating it twice conflicts.
func (s step) draft(ctx context.Context, move actions.Move, attempt int) (*batchv1.Job, error) {
	meta, spec := s.manifest.ObjectMeta, s.manifest.Spec
	if s.CronJob != "" {
		cron, err := kube.Call(ctx, func(ctx context.Context) (*batchv1.CronJob, error) {
			return s.clients[move.To].CronJobs(s.Namespace).Get(ctx, s.CronJob, metav1.GetOptions{})
		})
		if err == nil && len(cron.Spec.JobTemplate.Spec.Template.Spec.Containers) == 0 {
			err = errors.New("it has no container")
		}
		if err != nil {
			return nil, fmt.Errorf("the CronJob %s at %s: %w", s.CronJob, move.To, err)
		}
		meta, spec = cron.Spec.JobTemplate.ObjectMeta, cron.Spec.JobTemplate.Spec
	}
	stem := cmp.Or(s.CronJob, meta.Name, meta.GenerateName, "failover")
	job := &batchv1.Job{Spec: spec, ObjectMeta: metav1.ObjectMeta{
		Name:      fmt.Sprintf("%s-%s-%d", strings.TrimRight(stem[:min(len(stem), maxStem)], "-."), owner(move), attempt),
		Namespace: s.Namespace, Labels: map[string]string{ownerLabel: owner(move)}, Annotations: meta.Annotations,
	}}
	maps.Copy(job.Labels, meta.Labels)
	// A finished Job that deleted itself during a crash of ours would be run again.
	job.Spec.TTLSecondsAfterFinished, job.Spec.Suspend = nil, nil
	return job, nil
}
