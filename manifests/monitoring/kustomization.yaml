# For a cluster that runs the Prometheus Operator, and a Grafana that loads labelled ConfigMaps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shoal-system
resources:
  - prometheus-rule.yaml
  - operator-pod-monitor.yaml
configMapGenerator:
  - name: shoal-dashboard
    files: [shoal.json=dashboard.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
