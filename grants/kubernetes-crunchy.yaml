# Only for the crunchy step. Apply it to both clusters, in the namespace of that step:
#   kubectl --context west -n databases apply -f kubernetes-crunchy.yaml
# The binding below is for an account in that same namespace. If kubernetes.yaml made yours in another:
#   kubectl --context west -n databases create rolebinding failover-monitor-crunchy-from-production \
#     --role failover-monitor-crunchy --serviceaccount production:failover-monitor
# Whoever may patch this resource controls the database. To allow only yours, add resourceNames: [ITS-NAME] to each rule.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-crunchy
rules:
  - apiGroups: [postgres-operator.crunchydata.com]
    resources: [postgresclusters]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-crunchy
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-crunchy
subjects:
  - kind: ServiceAccount
    name: failover-monitor
