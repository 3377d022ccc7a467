# Optional, and only for check: it shows whether Argo CD or Flux already ignores a field that a
# failover changes. An Application or a HelmRelease may hold secrets among its inline values.
# Apply it to both clusters, in each namespace that has those objects:
#   kubectl --context west -n argocd apply -f kubernetes-gitops.yaml
# The binding is for the account that kubernetes.yaml made in production. Correct that if yours is elsewhere.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-gitops
rules:
  - apiGroups: [argoproj.io]
    resources: [applications]
    verbs: [get]
  - apiGroups: [kustomize.toolkit.fluxcd.io]
    resources: [kustomizations]
    verbs: [get]
  - apiGroups: [helm.toolkit.fluxcd.io]
    resources: [helmreleases]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-gitops
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-gitops
subjects:
  - kind: ServiceAccount
    name: failover-monitor
    namespace: production
