# Three nodes with three copies of each key, small enough for a laptop.
# `kubectl explain cachecluster.spec` describes every field.
apiVersion: shoalcache.io/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  nodes: 3
  memory: 256Mi
  cpu: 100m
