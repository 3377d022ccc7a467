# Apply to both clusters, in the namespace of the kubernetes step:
#   kubectl --context west -n production apply -f kubernetes.yaml
# A site has one context, and so one account. For a step in another namespace, apply this there
# too, and give that Role to the first namespace's account:
#   kubectl --context west -n other create rolebinding failover-monitor-from-production \
#     --role failover-monitor --serviceaccount production:failover-monitor
apiVersion: v1
kind: ServiceAccount
metadata:
  name: failover-monitor
---
# A token that does not expire, for the monitor's kubeconfig.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: failover-monitor
  annotations:
    kubernetes.io/service-account.name: failover-monitor
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor
rules:
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [list]
  - apiGroups: [apps]
    resources: [deployments/scale, statefulsets/scale]
    verbs: [patch]
  # Only for Argo Rollouts. Without them it does nothing.
  - apiGroups: [argoproj.io]
    resources: [rollouts]
    verbs: [list]
  - apiGroups: [argoproj.io]
    resources: [rollouts/scale]
    verbs: [patch]
  # An autoscaler's floor is raised with its workload, or it would undo the scale-up.
  - apiGroups: [autoscaling]
    resources: [horizontalpodautoscalers]
    verbs: [list, patch]
  # A failover needs none of the rest. With it, check finds pods that would be refused
  # or taken away, and a run says why pods do not start.
  - apiGroups: [""]
    resources: [pods, events, resourcequotas, limitranges, serviceaccounts]
    verbs: [list]
  - apiGroups: [keda.sh]
    resources: [scaledobjects]
    verbs: [list]
  # kube-downscaler's schedule may be on the namespace.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor
subjects:
  # Without a namespace, it is the account in the RoleBinding's own.
  - kind: ServiceAccount
    name: failover-monitor
