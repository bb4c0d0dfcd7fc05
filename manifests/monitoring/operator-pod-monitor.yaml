# For the operator's own metrics. It makes a PodMonitor for each cluster's nodes itself.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: shoal-operator}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: shoal-operator}
  podMetricsEndpoints:
    - {port: metrics, path: /metrics}
