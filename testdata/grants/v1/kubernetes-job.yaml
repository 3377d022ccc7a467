# Only for the job step. Creating a Job means running any image with any secret of the
# namespace, so prefer a namespace that holds nothing else.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-job
rules:
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create, list]
  - apiGroups: [batch]
    resources: [cronjobs]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-job
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-job
subjects:
  - kind: ServiceAccount
    name: failover-monitor
