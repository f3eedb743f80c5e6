# Adds workers while work waits for them. It needs an adapter, such as prometheus-adapter, that
# offers the workers' metrics to Kubernetes; docs/operations.md has its rules.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: anabranch
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: anabranch }
  minReplicas: 2
  # With one more during an update, that is 88 of the 100 connections that Postgres usually allows.
  maxReplicas: 7
  metrics:
    # Queued commands. One worker moves all the events, so their backlog is no reason for more.
    - type: External
      external:
        metric:
          name: anabranch_backlog
          selector:
            matchLabels: { stream: commands }
        target: { type: AverageValue, averageValue: "2000" }
    # Requests never lie in a stream. They wait in the worker.
    - type: Pods
      pods:
        metric: { name: anabranch_queue_length }
        target: { type: AverageValue, averageValue: "500" }
  behavior:
    # A backlog also grows while Postgres is away, which more workers do not mend.
    scaleUp:
      policies: [{ type: Pods, value: 1, periodSeconds: 30 }]
