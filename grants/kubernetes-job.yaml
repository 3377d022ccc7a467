# Only for the job step. Creating a Job means running any image with any secret of the
# namespace, so prefer a namespace that holds nothing else. Apply it to both clusters:
#   kubectl --context west -n restore apply -f kubernetes-job.yaml
# The binding below is for an account in that same namespace. If kubernetes.yaml made yours in another:
#   kubectl --context west -n restore create rolebinding failover-monitor-job-from-production \
#     --role failover-monitor-job --serviceaccount production:failover-monitor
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
  # A failover needs none of the rest. With it, check finds a pod that would be refused,
  # and a run says why the pod does not start.
  - apiGroups: [""]
    resources: [pods, events, resourcequotas, limitranges, serviceaccounts]
    verbs: [list]
  - apiGroups: [""]
    resources: [namespaces]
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
