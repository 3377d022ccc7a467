package standin

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"

	autoscalingv1 "k8s.io/api/autoscaling/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apimachinery/pkg/util/managedfields"
	"k8s.io/apimachinery/pkg/util/managedfields/managedfieldstest"
	"sigs.k8s.io/yaml"
)

// Object is one of a custom resource.
type Object = unstructured.Unstructured

// CRD defines a custom resource. Its status is a subresource, which no request changes.
type CRD struct {
	Group, Version, Plural, Kind string
	// Scale gives it /scale, on spec.replicas.
	Scale bool
	// Webhook sees each patch that a request makes, dry or not, and may fill in defaults. An error refuses it: with 403, or as
	// it is if it is an *apierrors.StatusError. It runs under the cluster's lock, and so calls none of its methods.
	Webhook func(old, next *Object) error
	// Controller is called after each change of an object other than of its status, before the request is answered.
	// It may call any method. Slow work belongs in a goroutine.
	Controller func(now *Object)
}

// Custom is an installed resource. Its methods are what others in the cluster do, and pass no webhook.
type Custom struct {
	crd     CRD
	cluster *Kubernetes
	objects map[types.NamespacedName]*Object
	// fields is the API server's own keeper of managedFields.
	fields *managedfields.FieldManager
}

// Install adds a custom resource.
func (k *Kubernetes) Install(crd CRD) *Custom {
	k.mu.Lock()
	defer k.mu.Unlock()
	c := &Custom{crd: crd, cluster: k, objects: map[types.NamespacedName]*Object{}}
	c.fields = managedfieldstest.NewFakeFieldManager(managedfields.NewDeducedTypeConverter(), c.kind())
	k.customs = append(k.customs, c)
	return c
}

func (c *Custom) kind() schema.GroupVersionKind {
	return schema.GroupVersionKind{Group: c.crd.Group, Version: c.crd.Version, Kind: c.crd.Kind}
}

func (c *Custom) resource() schema.GroupResource {
	return schema.GroupResource{Group: c.crd.Group, Resource: c.crd.Plural}
}

// parse reads a test's own YAML or JSON, and so panics on a fault.
func parse(text string) (fields map[string]any) {
	data, err := yaml.YAMLToJSON([]byte(text))
	if err = cmp.Or(err, json.Unmarshal(data, &fields)); err != nil {
		panic(err)
	}
	return fields
}

// Apply is a forced server-side apply of YAML or JSON. The manifest needs no kind, and its namespace defaults to Namespace.
func (c *Custom) Apply(manager, manifest string) {
	defer c.cluster.control()
	c.cluster.mu.Lock()
	defer c.cluster.mu.Unlock()
	applied := &Object{Object: parse(manifest)}
	applied.SetGroupVersionKind(c.kind())
	applied.SetNamespace(cmp.Or(applied.GetNamespace(), Namespace))
	old := c.objects[types.NamespacedName{Namespace: applied.GetNamespace(), Name: applied.GetName()}]
	if old == nil {
		old = &Object{}
		old.SetGroupVersionKind(c.kind())
		old.SetUID(types.UID(rand.Text()))
	}
	next, err := c.fields.Apply(old.DeepCopy(), applied, manager, true)
	if err != nil {
		panic(err)
	}
	c.store(old, next.(*Object))
}

// Patch is a merge patch in YAML or JSON, which may set the status too. It does nothing to an object that is gone.
func (c *Custom) Patch(manager, namespace, name, patch string) {
	defer c.cluster.control()
	c.cluster.mu.Lock()
	defer c.cluster.mu.Unlock()
	if old := c.objects[types.NamespacedName{Namespace: namespace, Name: name}]; old != nil {
		next := old.DeepCopy()
		merge(next.Object, parse(patch))
		c.store(old, c.fields.UpdateNoErrors(old, next, manager).(*Object))
	}
}

// Get returns a copy of an object, or nil.
func (c *Custom) Get(namespace, name string) *Object {
	c.cluster.mu.Lock()
	defer c.cluster.mu.Unlock()
	return c.objects[types.NamespacedName{Namespace: namespace, Name: name}].DeepCopy()
}

// Delete removes an object. One that is applied later has another UID.
func (c *Custom) Delete(namespace, name string) {
	c.cluster.mu.Lock()
	defer c.cluster.mu.Unlock()
	delete(c.objects, types.NamespacedName{Namespace: namespace, Name: name})
}

// merge applies a JSON merge patch.
func merge(target, patch map[string]any) {
	for key, value := range patch {
		switch members, isObject := value.(map[string]any); {
		case value == nil:
			delete(target, key)
		case isObject:
			inner, ok := target[key].(map[string]any)
			if !ok {
				inner = map[string]any{}
			}
			merge(inner, members)
			target[key] = inner
		default:
			target[key] = value
		}
	}
}

func (c *Custom) store(old, next *Object) {
	if reflect.DeepEqual(old, next) {
		return
	}
	changed := !reflect.DeepEqual(old.Object["spec"], next.Object["spec"])
	if changed {
		next.SetGeneration(old.GetGeneration() + 1)
	}
	version, _ := strconv.Atoi(old.GetResourceVersion())
	next.SetResourceVersion(strconv.Itoa(version + 1))
	c.objects[types.NamespacedName{Namespace: next.GetNamespace(), Name: next.GetName()}] = next
	if c.crd.Controller != nil && (changed || !maps.Equal(old.GetAnnotations(), next.GetAnnotations()) || !maps.Equal(old.GetLabels(), next.GetLabels())) {
		now := next.DeepCopy()
		c.cluster.due = append(c.cluster.due, func() { c.crd.Controller(now) })
	}
}

// control calls the controllers that are due.
func (k *Kubernetes) control() {
	k.mu.Lock()
	due := k.due
	k.due = nil
	k.mu.Unlock()
	for _, call := range due {
		call()
	}
}

func (k *Kubernetes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer k.control()
	k.Service.ServeHTTP(w, r)
}

func (k *Kubernetes) custom() {
	const path = "/apis/{group}/{version}/namespaces/{namespace}/{resource}"
	// As in the real server, a request is authorized before anything looks for its resource.
	handle := func(pattern, verb, subresource string, serve func(*Custom, http.ResponseWriter, *http.Request)) {
		k.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			k.authorize(r.PathValue("group"), verb, subresource, func(w http.ResponseWriter, r *http.Request) {
				i := slices.IndexFunc(k.customs, func(c *Custom) bool {
					return c.crd.Group == r.PathValue("group") && c.crd.Version == r.PathValue("version") && c.crd.Plural == r.PathValue("resource")
				})
				if i < 0 || (subresource != "" && !k.customs[i].crd.Scale) {
					http.NotFound(w, r)
					return
				}
				serve(k.customs[i], w, r)
			})(w, r)
		})
	}
	handle("GET "+path, "list", "", (*Custom).list)
	handle("GET "+path+"/{name}", "get", "", (*Custom).one)
	handle("PATCH "+path+"/{name}", "patch", "", (*Custom).one)
	handle("PATCH "+path+"/{name}/scale", "patch", "/scale", (*Custom).one)
}

func (c *Custom) list(w http.ResponseWriter, r *http.Request) {
	selector, err := labels.Parse(r.URL.Query().Get("labelSelector"))
	if err != nil {
		fail(w, apierrors.NewBadRequest(err.Error()))
		return
	}
	items := slices.DeleteFunc(slices.Collect(maps.Values(c.objects)), func(o *Object) bool {
		return o.GetNamespace() != r.PathValue("namespace") || !selector.Matches(labels.Set(o.GetLabels()))
	})
	slices.SortFunc(items, func(a, b *Object) int { return strings.Compare(a.GetName(), b.GetName()) })
	writeList(w, c.crd.Kind, c.kind().GroupVersion().String(), items)
}

func (c *Custom) one(w http.ResponseWriter, r *http.Request) {
	object := c.objects[types.NamespacedName{Namespace: r.PathValue("namespace"), Name: r.PathValue("name")}]
	scale := strings.HasSuffix(r.Pattern, "/scale")
	var err *apierrors.StatusError
	if object == nil {
		err = apierrors.NewNotFound(c.resource(), r.PathValue("name"))
	} else if r.Method == http.MethodPatch {
		object, err = c.patch(r, object, scale)
	}
	switch {
	case err != nil:
		fail(w, err)
	case scale:
		replicas, _, _ := unstructured.NestedInt64(object.Object, "spec", "replicas")
		writeJSON(w, http.StatusOK, autoscalingv1.Scale{
			TypeMeta: metav1.TypeMeta{Kind: "Scale", APIVersion: "autoscaling/v1"}, Spec: autoscalingv1.ScaleSpec{Replicas: int32(replicas)},
		})
	default:
		writeJSON(w, http.StatusOK, object)
	}
}

func (c *Custom) patch(r *http.Request, old *Object, scale bool) (*Object, *apierrors.StatusError) {
	if r.Header.Get("Content-Type") != string(types.MergePatchType) {
		return nil, apierrors.NewGenericServerResponse(http.StatusUnsupportedMediaType, "patch", c.resource(), old.GetName(), "", 0, false)
	}
	var patch map[string]any
	body, _ := io.ReadAll(r.Body)
	if err := json.Unmarshal(body, &patch); err != nil {
		return nil, apierrors.NewBadRequest(err.Error())
	}
	delete(patch, "status")
	next := old.DeepCopy()
	merge(next.Object, patch)
	if next.GetResourceVersion() != old.GetResourceVersion() || next.GetUID() != old.GetUID() {
		return nil, apierrors.NewConflict(c.resource(), old.GetName(), errors.New("the object has been modified"))
	}
	if scale {
		replicas, _, _ := unstructured.NestedInt64(next.Object, "spec", "replicas")
		next = old.DeepCopy()
		_ = unstructured.SetNestedField(next.Object, replicas, "spec", "replicas")
	}
	if c.crd.Webhook != nil {
		if err := c.crd.Webhook(old.DeepCopy(), next); err != nil {
			status, _ := errors.AsType[*apierrors.StatusError](err)
			return nil, cmp.Or(status, apierrors.NewForbidden(c.resource(), old.GetName(), fmt.Errorf("admission webhook denied the request: %w", err)))
		}
	}
	manager, _, _ := strings.Cut(r.UserAgent(), "/")
	next = c.fields.UpdateNoErrors(old, next, cmp.Or(r.URL.Query().Get("fieldManager"), manager)).(*Object)
	if !r.URL.Query().Has("dryRun") {
		c.store(old, next)
	}
	return next, nil
}
