package standin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	authorizationv1 "k8s.io/api/authorization/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/yaml"
)

const separator = "\n---\n"

// Grant leaves the monitor with what the files give it when they are applied in Namespace.
func (k *Kubernetes) Grant(files ...[]byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	roles := map[string][]rbacv1.PolicyRule{}
	k.rules = map[string][]rbacv1.PolicyRule{}
	for document := range bytes.SplitSeq(bytes.Join(files, []byte(separator)), []byte(separator)) {
		var role rbacv1.Role
		var binding rbacv1.RoleBinding
		if yaml.UnmarshalStrict(document, &role) == nil && role.Kind == "Role" {
			roles[role.Name] = role.Rules
		} else if yaml.UnmarshalStrict(document, &binding) == nil && slices.ContainsFunc(binding.Subjects, isMonitor) {
			k.rules[Namespace] = append(k.rules[Namespace], roles[binding.RoleRef.Name]...)
		}
	}
}

// Bind adds to what the monitor may do in a namespace: it binds the Roles of a shipped grant there.
func (k *Kubernetes) Bind(namespace, name string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for document := range bytes.SplitSeq(grant(name), []byte(separator)) {
		var role rbacv1.Role
		if yaml.UnmarshalStrict(document, &role) == nil && strings.HasSuffix(role.Kind, "Role") {
			k.rules[namespace] = append(k.rules[namespace], role.Rules...)
		}
	}
}

// isMonitor takes a ServiceAccount without a namespace to be in the RoleBinding's, as the real authorizer does.
func isMonitor(s rbacv1.Subject) bool {
	return s.Kind == rbacv1.ServiceAccountKind && s.Name == "failover-monitor" && (s.Namespace == "" || s.Namespace == Namespace)
}

// Revoke takes a verb out of the monitor's Roles.
func (k *Kubernetes) Revoke(verb string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, rules := range k.rules {
		for i, rule := range rules {
			rules[i].Verbs = slices.DeleteFunc(rule.Verbs, func(v string) bool { return v == verb })
		}
	}
}

// SetToken replaces the monitor's token. The old one has expired.
func (k *Kubernetes) SetToken(token string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.monitorToken = token
}

func (k *Kubernetes) granted(namespace, group, resource, name, verb string) bool {
	return slices.ContainsFunc(k.rules[namespace], func(rule rbacv1.PolicyRule) bool {
		return slices.Contains(rule.APIGroups, group) && slices.Contains(rule.Resources, resource) && slices.Contains(rule.Verbs, verb) &&
			(rule.ResourceNames == nil || slices.Contains(rule.ResourceNames, name))
	})
}

func (k *Kubernetes) authorize(group, verb, subresource string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		resource := r.PathValue("resource") + subresource
		switch token := bearer(r); {
		case token == k.adminToken, token == k.monitorToken && k.granted(r.PathValue("namespace"), group, resource, r.PathValue("name"), verb):
			next(w, r)
		case token == k.monitorToken:
			fail(w, apierrors.NewForbidden(schema.GroupResource{Group: group, Resource: r.PathValue("resource")}, r.PathValue("name"),
				fmt.Errorf("the service account cannot %s resource %q in the namespace %q", verb, resource, r.PathValue("namespace"))))
		default:
			fail(w, apierrors.NewUnauthorized("Unauthorized"))
		}
	}
}

// review answers "may I?", which needs no grant.
func (k *Kubernetes) review(w http.ResponseWriter, r *http.Request) {
	var review authorizationv1.SelfSubjectAccessReview
	err := json.NewDecoder(r.Body).Decode(&review)
	switch token, a := bearer(r), review.Spec.ResourceAttributes; {
	case token != k.adminToken && token != k.monitorToken:
		fail(w, apierrors.NewUnauthorized("Unauthorized"))
	case err != nil || a == nil:
		fail(w, apierrors.NewBadRequest("the review needs resourceAttributes"))
	default:
		review.Kind, review.APIVersion = "SelfSubjectAccessReview", "authorization.k8s.io/v1"
		review.Status.Allowed = token == k.adminToken || k.granted(a.Namespace, a.Group, a.Resource, a.Name, a.Verb)
		writeJSON(w, http.StatusCreated, review)
	}
}
