package kube

import (
	"context"
	"encoding/json"
	"net/http"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"

	"failover-monitor/actions"
)

// Manager is the name that our changes have in an object's managedFields.
const Manager = "failover-monitor"

// Client reaches any resource at one site, without the module that defines it.
type Client struct {
	Site    string
	dynamic *dynamic.DynamicClient
}

// Dial returns the site's Client. It reads no network.
func Dial(site actions.Site) (c Client, problems []actions.Problem) {
	problems = Connect(site, func(config *rest.Config, client *http.Client) (err error) {
		c, err = NewClient(site.Name, config, client)
		return err
	})
	return c, problems
}

// NewClient is Dial for a caller of Connect.
func NewClient(site string, config *rest.Config, client *http.Client) (Client, error) {
	d, err := dynamic.NewForConfigAndClient(config, client)
	return Client{site, d}, err
}

// Resource is a kind of object, as in {"keda.sh", "v1alpha1", "scaledobjects", "ScaledObject"}.
type Resource struct{ Group, Version, Plural, Kind string }

// Objects are those of one resource in one namespace. T has the fields that the caller reads.
// Errors are those of Call. A resource that is not installed is NotFound, or Forbidden without its grant.
type Objects[T any] struct{ client dynamic.ResourceInterface }

// Open returns them. It reads no network.
func Open[T any](c Client, r Resource, namespace string) Objects[T] {
	return Objects[T]{c.dynamic.Resource(schema.GroupVersionResource{Group: r.Group, Version: r.Version, Resource: r.Plural}).Namespace(namespace)}
}

// Get reads one.
func (o Objects[T]) Get(ctx context.Context, name string) (T, error) {
	return decode[T](ctx, func(ctx context.Context) (json.Marshaler, error) { return o.client.Get(ctx, name, metav1.GetOptions{}) })
}

// List reads those that options select.
func (o Objects[T]) List(ctx context.Context, options metav1.ListOptions) ([]T, error) {
	list, err := decode[struct{ Items []T }](ctx, func(ctx context.Context) (json.Marshaler, error) { return o.client.List(ctx, options) })
	return list.Items, err
}

// Annotations are changes to an object's. Nil removes one.
type Annotations map[string]*string

// Patch is a JSON merge patch.
type Patch struct {
	// UID and ResourceVersion, if set, must be the object's. A stale version is a conflict, which is worth another attempt.
	UID             types.UID
	ResourceVersion string
	Annotations     Annotations
	Spec            json.RawMessage
	// Subresource is empty, or "scale".
	Subresource string
	// DryRun passes authorization, validation and webhooks, and stores nothing.
	DryRun bool
}

// Patch changes one, and returns what it has become.
func (o Objects[T]) Patch(ctx context.Context, name string, p Patch) (T, error) {
	type metadata struct {
		UID             types.UID   `json:"uid,omitempty"`
		ResourceVersion string      `json:"resourceVersion,omitempty"`
		Annotations     Annotations `json:"annotations,omitempty"`
	}
	options := metav1.PatchOptions{FieldManager: Manager}
	if p.DryRun {
		options.DryRun = []string{metav1.DryRunAll}
	}
	var subresources []string
	if p.Subresource != "" {
		subresources = []string{p.Subresource}
	}
	return decode[T](ctx, func(ctx context.Context) (json.Marshaler, error) {
		body, err := json.Marshal(struct {
			Metadata metadata        `json:"metadata"`
			Spec     json.RawMessage `json:"spec,omitempty"`
		}{metadata{p.UID, p.ResourceVersion, p.Annotations}, p.Spec})
		if err != nil {
			return nil, err
		}
		return o.client.Patch(ctx, name, types.MergePatchType, body, options, subresources...)
	})
}

func decode[T any](ctx context.Context, request func(context.Context) (json.Marshaler, error)) (T, error) {
	return Call(ctx, func(ctx context.Context) (object T, err error) {
		answer, err := request(ctx)
		if err != nil {
			return object, err
		}
		body, err := answer.MarshalJSON()
		if err == nil {
			err = json.Unmarshal(body, &object)
		}
		return object, err
	})
}
