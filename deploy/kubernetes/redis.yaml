apiVersion: apps/v1
kind: StatefulSet
metadata: {name: marginald-redis}
spec:
  serviceName: marginald-redis
  selector: {matchLabels: {app: marginald, part: redis}}
  template:
    metadata: {labels: {app: marginald, part: redis}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999}
      containers:
        - name: redis
          image: redis:7-alpine
          command: [redis-server, --appendonly, "yes", --maxmemory, 4gb, --maxmemory-policy, noeviction]
          readinessProbe: {exec: {command: [redis-cli, -e, ping]}}
          resources: {requests: {cpu: 250m, memory: 1Gi}, limits: {memory: 6Gi}}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: marginald-redis}
spec:
  selector: {app: marginald, part: redis}
  ports: [{port: 6379}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: marginald-redis}
spec:
  podSelector: {matchLabels: {app: marginald, part: redis}}
  ingress: [{from: [{podSelector: {matchLabels: {app: marginald}}}]}]
