// Package job is the step that runs a Kubernetes Job at the new site and waits for it.
package job

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	batchclient "k8s.io/client-go/kubernetes/typed/batch/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/yaml"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/actions/internal/setup"
)

// Settings is the step's table in the configuration. It takes Manifest or CronJob.
type Settings struct {
	Namespace string `toml:"namespace" is:"required,word"`
	Manifest  string `toml:"manifest" is:"path"`
	CronJob   string `toml:"cronjob" is:"word"`
	// StartTimeout is how long the cluster may keep the Job from starting. Zero leaves it the step's whole time.
	StartTimeout time.Duration `toml:"start_timeout" default:"5m" is:"local"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	st := step{Settings: *s, clients: map[string]*batchclient.BatchV1Client{}, patience: &patience{limit: s.StartTimeout}}
	if (s.Manifest == "") == (s.CronJob == "") {
		problems.Addf("manifest", "the step runs either a manifest or a cronjob; set exactly one")
	} else if s.Manifest != "" {
		data, err := os.ReadFile(s.Manifest)
		if err == nil {
			err = yaml.UnmarshalStrict(data, &st.manifest)
		}
		if err == nil && (st.manifest.Kind != "Job" || len(st.manifest.Spec.Template.Spec.Containers) == 0) {
			err = errors.New("it is not a Job with a container")
		}
		if err != nil {
			problems.Addf("manifest", "cannot use it: %s; it must hold one batch/v1 Job", err)
		}
	}
	for _, site := range sites {
		problems = append(problems, kube.Connect(site, func(config *rest.Config, client *http.Client) (err error) {
			st.clients[site.Name], err = batchclient.NewForConfigAndClient(config, client)
			return err
		})...)
	}
	return st, problems
}

type step struct {
	Settings
	manifest batchv1.Job
	clients  map[string]*batchclient.BatchV1Client
	patience *patience
}

func (s step) namespace(site string) kube.Namespace {
	return kube.Namespace{Name: s.Namespace, Site: site, Grant: "grants/kubernetes-job.yaml", Client: s.clients[site].RESTClient()}
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 2 * time.Hour}
}

// begun lists the Jobs that this step has created in this run, oldest first.
func (s step) begun(ctx context.Context, move actions.Move) ([]batchv1.Job, error) {
	list, err := kube.Call(ctx, func(ctx context.Context) (*batchv1.JobList, error) {
		return s.clients[move.To].Jobs(s.Namespace).List(ctx, metav1.ListOptions{LabelSelector: ownerLabel + "=" + owner(move)})
	})
	if err != nil {
		return nil, fmt.Errorf("listing Jobs in %s at %s: %w", s.Namespace, move.To, err)
	}
	slices.SortFunc(list.Items, func(a, b batchv1.Job) int { return attemptOf(a) - attemptOf(b) })
	return list.Items, nil
}

// Apply adopts the Job that the run has begun. It replaces a failed one only when a person has reopened the run.
func (s step) Apply(ctx context.Context, move actions.Move) error {
	jobs, err := s.begun(ctx, move)
	if err != nil {
		return s.patience.refused(err)
	}
	attempt := 1
	if len(jobs) > 0 {
		last := jobs[len(jobs)-1]
		if _, failed := ended(last, batchv1.JobFailed); !failed || move.Memo == last.Name {
			return s.remember(move, last.Name)
		}
		attempt = attemptOf(last) + 1
	}
	job, err := s.draft(ctx, move, attempt)
	if err == nil {
		err = s.remember(move, job.Name)
	}
	if err != nil {
		return err
	}
	move.Note(actions.Note{Text: fmt.Sprintf("%s/job/%s", s.Namespace, job.Name)})
	_, err = kube.Call(ctx, func(ctx context.Context) (*batchv1.Job, error) {
		return s.clients[move.To].Jobs(s.Namespace).Create(ctx, job, metav1.CreateOptions{})
	})
	if err != nil {
		return fmt.Errorf("creating the Job %s at %s: %w", job.Name, move.To, err)
	}
	return nil
}

func (step) remember(move actions.Move, name string) error {
	if move.Memo == name {
		return nil
	}
	return move.Remember(name)
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	jobs, err := s.begun(ctx, move)
	if err != nil {
		return "", err
	}
	i := slices.IndexFunc(jobs, func(job batchv1.Job) bool { return job.Name == move.Memo })
	if i < 0 {
		return "", errors.New("the Job has not been created")
	}
	if why, failed := ended(jobs[i], batchv1.JobFailed); failed {
		return "", actions.Permanent(fmt.Errorf("the Job %s failed (%s); read its logs, and resume to run a new one", move.Memo, why))
	}
	if _, complete := ended(jobs[i], batchv1.JobComplete); !complete {
		return "", s.waiting(ctx, move, jobs[i])
	}
	return fmt.Sprintf("the Job %s is complete", move.Memo), nil
}

func ended(job batchv1.Job, how batchv1.JobConditionType) (why string, ok bool) {
	for _, c := range job.Status.Conditions {
		if c.Type == how && c.Status == corev1.ConditionTrue {
			return strings.TrimSuffix(c.Reason+": "+c.Message, ": "), true
		}
	}
	return "", false
}
