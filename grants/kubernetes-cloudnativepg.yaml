# Only for the cloudnativepg step. Apply it to both clusters, in the namespace of that step:
#   kubectl --context west -n databases apply -f kubernetes-cloudnativepg.yaml
# The binding below is for an account in that same namespace. If kubernetes.yaml made yours in another:
#   kubectl --context west -n databases create rolebinding failover-monitor-cloudnativepg-from-production \
#     --role failover-monitor-cloudnativepg --serviceaccount production:failover-monitor
# Whoever may patch this resource controls the database. To allow only yours, add resourceNames: [ITS-NAME] to each rule.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-cloudnativepg
rules:
  - apiGroups: [postgresql.cnpg.io]
    resources: [clusters]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-cloudnativepg
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-cloudnativepg
subjects:
  - kind: ServiceAccount
    name: failover-monitor
