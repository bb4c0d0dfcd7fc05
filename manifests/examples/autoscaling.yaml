# Grows and shrinks with its load. It needs a Prometheus that scrapes the nodes: see docs/autoscaling.md.
apiVersion: shoalcache.io/v1alpha1
kind: CacheCluster
metadata:
  name: elastic
spec:
  memory: 1Gi
  cpu: 500m
  autoscaling:
    mode: auto # recommend only reports
    minNodes: 3
    maxNodes: 12
    prometheus:
      url: http://prometheus.monitoring:9090
    targets:
      hitRate: 0.9
      cpu: 0.7
