apiVersion: apps/v1
kind: Deployment
metadata: {name: marginald-worker}
spec:
  selector: {matchLabels: {app: marginald, part: worker}}
  template:
    metadata: {labels: {app: marginald, part: worker}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: worker
          image: marginald:0.1.0
          command: [marginald, worker]
          env:
            - {name: MARGINALD_REDIS_URL, value: "redis://marginald-redis:6379"}
            # Services in the namespace `models`. Name your own callbacks' hosts here.
            - {name: MARGINALD_ALLOW_CALLBACKS, value: "*.models.svc.cluster.local"}
            - {name: MARGINALD_HEALTH_FILE, value: /tmp/alive}
          readinessProbe: {exec: {command: [sh, -c, "find /tmp/alive -mmin -1 | grep -q ."]}}
          resources: {requests: {cpu: "1", memory: 1Gi}, limits: {memory: 4Gi}}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: tmp, mountPath: /tmp}]
      volumes: [{name: tmp, emptyDir: {}}]
