# Needs KEDA. Its operator runs in another namespace, so the URL names ours: change `default`.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: marginald-worker}
spec:
  scaleTargetRef: {name: marginald-worker}
  minReplicaCount: 1
  maxReplicaCount: 16
  triggers:
    - type: metrics-api
      metadata:
        url: http://marginald.default.svc:8000/readyz
        valueLocation: queued
        targetValue: "1"
    # Keeps workers while their jobs run. Most of those jobs only wait for a callback.
    - type: metrics-api
      metadata:
        url: http://marginald.default.svc:8000/readyz
        valueLocation: running
        targetValue: "16"
