# The Job of aws-warm-standby.toml. The image and its arguments are yours to supply.
apiVersion: batch/v1
kind: Job
metadata:
  name: restore-clickhouse
spec:
  backoffLimit: 1
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: restore
          image: registry.example.com/clickhouse-restore:1
          args: [--latest]
