# Optional. It lets the kubernetes step raise and unpause KEDA's ScaledObjects, and a failback put
# them back. RBAC cannot limit a patch to some fields: whoever has the token could also change a
# trigger, and so send its credentials elsewhere. Apply it to both clusters:
#   kubectl --context west -n production apply -f kubernetes-keda.yaml
# For an account in another namespace, bind it as kubernetes.yaml says.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: failover-monitor-keda
rules:
  - apiGroups: [keda.sh]
    resources: [scaledobjects]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: failover-monitor-keda
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: failover-monitor-keda
subjects:
  - kind: ServiceAccount
    name: failover-monitor
