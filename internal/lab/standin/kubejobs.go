package standin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation"
)

func (k *Kubernetes) batch() {
	const path = "/apis/batch/v1/namespaces/{namespace}/{resource}"
	k.cronJobs = map[string]batchv1.CronJob{}
	k.mux.HandleFunc("GET "+path, k.authorize("batch", "list", "", k.listJobs))
	k.mux.HandleFunc("POST "+path, k.authorize("batch", "create", "", k.createJob))
	k.mux.HandleFunc("GET "+path+"/{name}", k.authorize("batch", "get", "", func(w http.ResponseWriter, r *http.Request) {
		if cron, ok := k.cronJobs[r.PathValue("name")]; ok {
			writeJSON(w, http.StatusOK, cron)
		} else {
			fail(w, apierrors.NewNotFound(batchv1.Resource("cronjobs"), r.PathValue("name")))
		}
	}))
}

// PutCronJob creates a suspended CronJob with one container.
func (k *Kubernetes) PutCronJob(name, image string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	cron := batchv1.CronJob{TypeMeta: metav1.TypeMeta{Kind: "CronJob", APIVersion: "batch/v1"}, ObjectMeta: metav1.ObjectMeta{Name: name}}
	cron.Spec.Suspend, cron.Spec.JobTemplate.Spec.TTLSecondsAfterFinished = new(true), new(int32(0))
	cron.Spec.JobTemplate.Spec.Template.Spec = corev1.PodSpec{RestartPolicy: corev1.RestartPolicyNever, Containers: []corev1.Container{{Name: name, Image: image}}}
	k.cronJobs[name] = cron
}

// Jobs returns every Job.
func (k *Kubernetes) Jobs() []batchv1.Job {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Clone(k.jobs)
}

// EndJobs ends the Jobs that are running. One with a time to live is then deleted.
func (k *Kubernetes) EndJobs(how batchv1.JobConditionType) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for i, job := range k.jobs {
		if len(job.Status.Conditions) == 0 {
			k.jobs[i].Status.Conditions = []batchv1.JobCondition{{Type: how, Status: corev1.ConditionTrue, Reason: string(how)}}
		}
	}
	k.jobs = slices.DeleteFunc(k.jobs, func(job batchv1.Job) bool { return job.Spec.TTLSecondsAfterFinished != nil })
}

// startJob gives a Job its pod, if that is admitted. A refusal does not show in the Job's status.
func (k *Kubernetes) startJob(job *batchv1.Job) {
	if job.Status.Active == 0 && k.admit(job.Name, job.Spec.Template.Spec.DeepCopy()) == nil {
		job.Status.Active = 1
	}
}

func (k *Kubernetes) listJobs(w http.ResponseWriter, r *http.Request) {
	selector, err := labels.Parse(r.URL.Query().Get("labelSelector"))
	if err != nil {
		fail(w, apierrors.NewBadRequest(err.Error()))
		return
	}
	writeJSON(w, http.StatusOK, batchv1.JobList{
		TypeMeta: metav1.TypeMeta{Kind: "JobList", APIVersion: "batch/v1"},
		Items:    slices.DeleteFunc(slices.Clone(k.jobs), func(job batchv1.Job) bool { return !selector.Matches(labels.Set(job.Labels)) }),
	})
}

func (k *Kubernetes) createJob(w http.ResponseWriter, r *http.Request) {
	var job batchv1.Job
	err := json.NewDecoder(r.Body).Decode(&job)
	switch pod := job.Spec.Template.Spec; {
	case err != nil || len(validation.IsDNS1123Label(job.Name)) > 0 || job.Namespace != Namespace || len(pod.Containers) == 0:
		fail(w, apierrors.NewBadRequest("the Job needs a name of up to 63 characters, this namespace, and a container"))
	case pod.RestartPolicy != corev1.RestartPolicyNever && pod.RestartPolicy != corev1.RestartPolicyOnFailure:
		fail(w, apierrors.NewBadRequest("spec.template.spec.restartPolicy must be Never or OnFailure"))
	case slices.ContainsFunc(k.jobs, func(other batchv1.Job) bool { return other.Name == job.Name }):
		fail(w, apierrors.NewAlreadyExists(batchv1.Resource("jobs"), job.Name))
	default:
		if level := cmp.Or(k.admission.Warn, k.admission.Enforce); level != "" {
			w.Header().Set("Warning", fmt.Sprintf("299 - %q", "would violate "+podSecurity(level)))
		}
		if !r.URL.Query().Has("dryRun") {
			job.UID = k.uid("jobs", job.Name)
			job.Spec.Selector = &metav1.LabelSelector{MatchLabels: map[string]string{batchv1.ControllerUidLabel: string(job.UID)}}
			k.startJob(&job)
			k.jobs = append(k.jobs, job)
		}
		writeJSON(w, http.StatusCreated, job)
	}
}
