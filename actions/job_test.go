package actions_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"

	"failover-monitor/actions"
	"failover-monitor/actions/job"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func restore(t *testing.T, settings job.Settings) (*standin.Kubernetes, *bench) {
	west, site := cluster(t, `{"token": "token"}`) // Both sites', so that a failback's Job is there too.
	west.PutCronJob(settings.CronJob, "restore:1")
	settings.Namespace = standin.Namespace
	return west, benchFor(t, &settings, site, site)
}

// onWait calls do whenever the journal shows the step waiting for its Job.
type onWait struct {
	*bench
	do func()
}

func (o onWait) Save(run actions.Run) error {
	if strings.HasPrefix(run.Steps[0].Result, "waiting for the Job") {
		o.do()
	}
	return o.bench.Save(run)
}

func TestAResumedRunFindsTheJobThatItBegan(t *testing.T) {
	west, b := restore(t, job.Settings{CronJob: strings.Repeat("long-name", 5)})
	expect.Has(t, b.plan(t, toWest).Changes, "restore:1")
	expect.Equal(t, len(west.Jobs()), 0)
	resume := func(run actions.Run) actions.Run {
		run, err := b.Execute(t.Context(), run)
		expect.OK(t, err)
		return run
	}

	// A crash, and then a timeout: the Job runs on.
	ctx, crash := context.WithCancel(t.Context())
	b.Journal = onWait{b, crash}
	run, err := b.start(ctx, actions.Automatic)
	expect.Equal(t, err, context.Canceled)
	b.Plan[0].Timeout = 500 * time.Millisecond
	run = resume(run)
	expect.Equal(t, []any{statuses(run), len(west.Jobs())}, []any{"incomplete: failed", 1})

	// It fails, and is replaced only when a person resumes.
	b.Plan[0].Timeout, b.Journal = time.Minute, onWait{b, func() { west.EndJobs(batchv1.JobFailed) }}
	run.Reopen(b.Plan)
	run = resume(run)
	expect.Has(t, run.Steps[0].Result, "-1 failed")
	expect.Equal(t, len(west.Jobs()), 1)
	b.Journal = onWait{b, func() { west.EndJobs(batchv1.JobComplete) }}
	run.Reopen(b.Plan)
	expect.Has(t, resume(run).Steps[0], "Status:done", "-2 is complete")

	// Another run has its own.
	expect.Equal(t, statuses(b.back(t, actions.Switchover)), "complete: done")
	expect.Equal(t, len(west.Jobs()), 3)
}

func TestAJobManifestIsCheckedBeforehand(t *testing.T) {
	path := filepath.Join(t.TempDir(), "job.yaml")
	expect.OK(t, os.WriteFile(path, []byte("apiVersion: batch/v1\nkind: Job\nspec: {template: {spec: {containers: [{name: a, image: b}]}}}"), 0o600))
	_, b := restore(t, job.Settings{Manifest: path})
	_, err := b.Plan[0].Step.Plan(t.Context(), toWest)
	expect.Has(t, err, "restartPolicy")

	rewrite(t, path, "{template: {spec: {", "{parallelism: 0, template: {spec: {restartPolicy: Never, ")
	_, b = restore(t, job.Settings{Manifest: path})
	expect.Equal(t, causes(t, b.plan(t, toWest)), []string{"parallelism"})

	expect.OK(t, os.WriteFile(path, []byte("kind: Job\nspce: {}"), 0o600))
	_, problems := (&job.Settings{Manifest: path}).Build(nil)
	expect.Has(t, problems, "spce")
}

func TestJobFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"/jobs?", "/cronjobs/", "POST"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		west, b := restore(t, job.Settings{CronJob: "restore"})
		b.Journal = onWait{b, func() { west.EndJobs(batchv1.JobComplete) }}
		return &west.Service, b, func() { expect.Equal(t, len(west.Jobs()), 1) }
	})
}
