# Optional. It lets the kubernetes step annotate a workload, to keep kube-downscaler off it and,
# with suspend_gitops, Flux. RBAC cannot limit a patch to annotations: whoever has the token could
# run any image with any secret of the namespace. Narrow it with resourceNames where you can.
# Apply it to both clusters:
#   kubectl --context west -n production apply -f kubernetes-annotate.yaml
# For an account in another namespace, bind it as kubernetes.yaml says.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-annotate
rules:
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [patch]
  - apiGroups: [argoproj.io]
    resources: [rollouts]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-annotate
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-annotate
subjects:
  - kind: ServiceAccount
    name: failover-monitor
