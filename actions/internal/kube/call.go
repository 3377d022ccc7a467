package kube

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"

	"failover-monitor/internal/remote"
)

// Call is remote.Call, except that a 401 is worth another attempt. That has a fresh
// credential, from the plugin or the disk, and a cluster locks nobody out for trying.
func Call[T any](ctx context.Context, request func(context.Context) (T, error)) (T, error) {
	value, err := remote.Call(ctx, request)
	if apierrors.IsUnauthorized(err) {
		err = fmt.Errorf("the cluster does not accept the credential (%w); renew it in the kubeconfig, which needs no reload", remote.Retry(err))
	}
	return value, err
}

// Namespace is one at one site, for the looks that a failover could do without.
type Namespace struct {
	Name, Site string
	// Grant is the file that allows them.
	Grant string
	// Client is that of any group. The core group's typed client is large, for the little that is read.
	Client rest.Interface
}

// send makes a request, and decodes the object in its answer.
func send[T any](ctx context.Context, request *rest.Request) (T, error) {
	return Call(ctx, func(ctx context.Context) (object T, err error) {
		result := request.Do(ctx)
		if err := result.Error(); err != nil {
			return object, err
		}
		body, _ := result.Raw()
		var meta metav1.TypeMeta
		if json.Unmarshal(body, &meta) != nil || meta.Kind == "" {
			return object, errors.New("the answer is not a Kubernetes object")
		}
		err = json.Unmarshal(body, &object)
		return object, err
	})
}

const core = "/api/v1"

// List returns the objects of a resource. The group is a path, such as /apis/keda.sh/v1alpha1.
func List[T any](ctx context.Context, n Namespace, group, resource string, options metav1.ListOptions) ([]T, error) {
	request := n.Client.Get().AbsPath(path.Join(group, "namespaces", n.Name, resource)).VersionedParams(&options, scheme.ParameterCodec)
	list, err := send[struct{ Items []T }](ctx, request)
	return list.Items, err
}

// Get reads the namespace itself.
func (n Namespace) Get(ctx context.Context) (corev1.Namespace, error) {
	return send[corev1.Namespace](ctx, n.Client.Get().AbsPath(core, "namespaces", n.Name))
}

// Unproven words a claim that could not be tested because a look failed.
func (n Namespace) Unproven(claim string, err error) string {
	if apierrors.IsForbidden(err) {
		return fmt.Sprintf("%s (%s; apply %s at %s)", claim, err, n.Grant, n.Site)
	}
	return fmt.Sprintf("%s (%s)", claim, err)
}
