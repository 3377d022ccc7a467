package standin

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
)

// readPatch decodes a merge patch over spec, and returns what it makes of annotations. If it is refused, it has answered.
func readPatch[S any](w http.ResponseWriter, r *http.Request, uid types.UID, annotations map[string]string, spec *S) (patched map[string]string, ok bool) {
	patch := struct {
		Metadata struct {
			UID         types.UID
			Annotations map[string]*string
		}
		Spec *S
	}{Spec: spec}
	if err := json.NewDecoder(r.Body).Decode(&patch); err != nil {
		fail(w, apierrors.NewBadRequest(err.Error()))
		return nil, false
	}
	if patch.Metadata.UID != "" && patch.Metadata.UID != uid {
		fail(w, apierrors.NewConflict(schema.GroupResource{Resource: r.PathValue("resource")}, r.PathValue("name"), errors.New("it has another UID")))
		return nil, false
	}
	patched = map[string]string{}
	maps.Copy(patched, annotations)
	for name, value := range patch.Metadata.Annotations {
		if delete(patched, name); value != nil {
			patched[name] = *value
		}
	}
	return patched, true
}

// annotate is the only patch of a workload itself that the stand-in knows.
func (k *Kubernetes) annotate(w http.ResponseWriter, r *http.Request, workload *Workload) {
	annotations, ok := readPatch(w, r, workload.uid, workload.Annotations, &struct{}{})
	if !ok {
		return
	}
	if !r.URL.Query().Has("dryRun") {
		workload.Annotations = annotations
	}
	writeJSON(w, http.StatusOK, workload.object())
}

// AnnotateNamespace gives Namespace its annotations.
func (k *Kubernetes) AnnotateNamespace(annotations map[string]string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.annotations = annotations
}
