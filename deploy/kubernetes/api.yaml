# First: kubectl create secret generic marginald --from-literal api-keys=KEY
apiVersion: apps/v1
kind: Deployment
metadata: {name: marginald-api}
spec:
  replicas: 2
  selector: {matchLabels: {app: marginald, part: api}}
  template:
    metadata: {labels: {app: marginald, part: api}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would set MARGINALD_PORT
      containers:
        - name: api
          image: marginald:0.1.0
          command: [marginald, serve, --host, 0.0.0.0, --port, "8000", --workers, "0"]
          env:
            - {name: MARGINALD_REDIS_URL, value: "redis://marginald-redis:6379"}
            - name: MARGINALD_API_KEYS
              valueFrom: {secretKeyRef: {name: marginald, key: api-keys}}
          # Not /readyz: the API should accept jobs while no worker is up.
          readinessProbe: {httpGet: {path: /healthz, port: 8000}}
          livenessProbe: {httpGet: {path: /healthz, port: 8000}, initialDelaySeconds: 10}
          resources: {requests: {cpu: 250m, memory: 256Mi}, limits: {memory: 1Gi}}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata: {name: marginald}
spec:
  selector: {app: marginald, part: api}
  ports: [{port: 8000}]
