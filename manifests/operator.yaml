apiVersion: v1
kind: Namespace
metadata:
  name: shoal-system
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shoal-operator
  namespace: shoal-system
  labels: {app.kubernetes.io/name: shoal-operator}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: shoal-operator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: shoal-operator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080", prometheus.io/path: /metrics}
    spec:
      serviceAccountName: shoal-operator
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: shoal-operator}
      containers:
        - name: operator
          image: shoal
          command: [shoal-operator, run]
          args: ["--metrics-bind=::"]
          env:
            - {name: SHOAL_NODE_IMAGE, value: shoal}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          ports:
            - {name: metrics, containerPort: 8080, protocol: TCP}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: shoal-operator, namespace: shoal-system}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: shoal-operator}
