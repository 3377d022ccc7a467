# Optional. It lets check submit each pod as a dry run, so that Pod Security and your admission
# webhooks give their verdict beforehand. The monitor never creates a pod, but RBAC cannot limit a
# right to dry runs: whoever has its token could run any image with any secret of the namespace.
# Beside kubernetes-job.yaml, which allows that already, it costs little.
#   kubectl --context west -n production apply -f kubernetes-admission.yaml
# For an account in another namespace, bind it as kubernetes.yaml says.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-admission
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-admission
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-admission
subjects:
  - kind: ServiceAccount
    name: failover-monitor
