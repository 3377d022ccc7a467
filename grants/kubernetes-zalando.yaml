# Only for the zalando step. Apply it to both clusters, in the namespace of that step:
#   kubectl --context west -n databases apply -f kubernetes-zalando.yaml
# The binding below is for an account in that same namespace. If kubernetes.yaml made yours in another:
#   kubectl --context west -n databases create rolebinding failover-monitor-zalando-from-production \
#     --role failover-monitor-zalando --serviceaccount production:failover-monitor
# Whoever may patch this resource controls the database. To allow only yours, add resourceNames: [ITS-NAME] to each rule.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-zalando
rules:
  - apiGroups: [acid.zalan.do]
    resources: [postgresqls]
    verbs: [get, patch]
  # See that a fence would keep the volumes, and that it has stopped the pods.
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-zalando
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-zalando
subjects:
  - kind: ServiceAccount
    name: failover-monitor
