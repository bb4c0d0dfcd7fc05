# The cluster of `make e2e`. A test reaches its pods through one of these node ports, which kind
# publishes on free ports of the loopback address.
apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
# Nothing may depend on the domain being cluster.local.
kubeadmConfigPatches:
  - |
    kind: ClusterConfiguration
    networking: {dnsDomain: shoal.test}
nodes:
  - role: control-plane
    extraPortMappings:
      - {containerPort: 30000, listenAddress: 127.0.0.1}
      - {containerPort: 30001, listenAddress: 127.0.0.1}
      - {containerPort: 30002, listenAddress: 127.0.0.1}
      - {containerPort: 30003, listenAddress: 127.0.0.1}
      - {containerPort: 30004, listenAddress: 127.0.0.1}
      - {containerPort: 30005, listenAddress: 127.0.0.1}
      - {containerPort: 30006, listenAddress: 127.0.0.1}
      - {containerPort: 30007, listenAddress: 127.0.0.1}
  - {role: worker, labels: {topology.kubernetes.io/zone: a}}
  - {role: worker, labels: {topology.kubernetes.io/zone: b}}
  - {role: worker, labels: {topology.kubernetes.io/zone: c}}
