# Generated from the types in crds/ by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cacheclusters.shoalcache.io
spec:
  group: shoalcache.io
  names:
    kind: CacheCluster
    plural: cacheclusters
    shortNames:
    - cc
    singular: cachecluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .spec.nodes
      name: Nodes
      type: integer
    - jsonPath: .status.readyNodes
      name: Serving
      type: integer
    - jsonPath: .spec.replication.factor
      name: Copies
      type: integer
    - jsonPath: .spec.memory
      name: Memory
      type: string
    - jsonPath: .status.move.vnodesLeft
      name: Vnodes-Left
      type: integer
    - jsonPath: .spec.replication.consistency
      name: Consistency
      priority: 1
      type: string
    - jsonPath: .spec.eviction.policy
      name: Eviction
      priority: 1
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      priority: 1
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A replicated, sharded in-memory cache that speaks the Redis protocol.
        properties:
          spec:
            default: {}
            description: The cache that you want. Every field is optional.
            properties:
              compression:
                default: {}
                description: Compression of stored values, which clients never see. Changes apply live.
                properties:
                  enabled:
                    default: true
                    description: Store values compressed when that saves memory.
                    type: boolean
                  minSize:
                    default: 1Ki
                    description: Only values longer than this are compressed. Must be a quantity of bytes from 0 to 1Gi, with a unit such as Ki, Mi or Gi.
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity of bytes from 0 to 1Gi, with a unit such as Ki, Mi or Gi
                      rule: 'type(self) == int ? self >= 0 && self <= 1073741824 : self.matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9][0-9]?)?$'') && !quantity(self).isLessThan(quantity(''0'')) && !quantity(self).isGreaterThan(quantity(''1Gi''))'
                type: object
              cpu:
                allOf:
                - exclusiveMinimum: true
                  minimum: 0.0
                default: 500m
                description: The CPU request of each node's container, in cores (2, 0.5) or millicores (500m). The number of worker threads follows from it. A change replaces the nodes one at a time. Must be above 0 and below 1000 cores, written as 2, 0.5 or 500m.
                maxItems: 0
                maxProperties: 0
                maximum: 999.999
                minimum: 0.001
                not:
                  enum:
                  - true
                  - false
                  - {}
                  - []
                pattern: ^(?P<write_cores_as_in_2_or_millicores_as_in_500m>[1-9][0-9]{0,5}m|[1-9][0-9]{0,2}([.][0-9]{1,3})?|0?[.]([1-9][0-9]{0,2}|0[1-9][0-9]?|00[1-9]))$
                x-kubernetes-preserve-unknown-fields: true
              eviction:
                default: {}
                description: Which keys go when memory is full. Changes apply live and flush nothing.
                properties:
                  onlyWithTtl:
                    default: false
                    description: Evict only keys that have a time to live. When none is left, writes get an OOM error.
                    type: boolean
                  policy:
                    default: adaptive
                    description: '`adaptive` learns from the workload and resists scans. `lru` evicts the least recently used key, `lfu` the least frequently used, `lru-k` the one whose second last use is oldest, and `slru` first those used only once. `cost-aware` scores keys by `weights`. `ttl` evicts the key that expires soonest and `random` any key. `none` evicts nothing, and refuses writes with an OOM error instead. Must be one of adaptive, lru, lfu, lru-k, slru, cost-aware, ttl, random, none.'
                    enum:
                    - adaptive
                    - lru
                    - lfu
                    - lru-k
                    - slru
                    - cost-aware
                    - ttl
                    - random
                    - none
                    type: string
                  weights:
                    default: {}
                    description: What counts besides recency under the `cost-aware` policy. Other policies ignore it.
                    properties:
                      cost:
                        default: 0.3
                        description: How much being slow to fetch again (`SET key value COST milliseconds`) protects a key. Must be from 0 to 1.
                        format: double
                        maximum: 1.0
                        minimum: 0.0
                        type: number
                      decayPerHour:
                        default: 0.9
                        description: The share of a key's frequency that is left after an hour. Must be from 0.01 to 1.
                        format: double
                        maximum: 1.0
                        minimum: 0.01
                        type: number
                        x-kubernetes-validations:
                        - message: must be from 0.01 to 1
                          rule: self >= 0.01
                      frequency:
                        default: 0.5
                        description: How much being used often protects a key. Must be from 0 to 1.
                        format: double
                        maximum: 1.0
                        minimum: 0.0
                        type: number
                      size:
                        default: 0.2
                        description: How much being large counts against a key. Must be from 0 to 1.
                        format: double
                        maximum: 1.0
                        minimum: 0.0
                        type: number
                    type: object
                type: object
              image:
                description: The container image of the nodes. When absent, the operator chooses it. A change replaces the nodes one at a time. Must be an image name without spaces, such as shoal:0.1.0, or left out.
                maxLength: 512
                type: string
                x-kubernetes-validations:
                - message: must be an image name without spaces, such as shoal:0.1.0, or left out
                  rule: self.matches('^[!-~]+$')
              keyspaces:
                description: 'Rules for the keys of database 0, by prefix: a time to live, a size limit, and a source to load from. The longest prefix that a key has decides. Changes apply live. Must be at most 32, each with a prefix of its own.'
                items:
                  properties:
                    jitter:
                      description: The largest share of `ttl` that is taken off at random, so that keys which were stored together do not expire together. When absent it is 0. Must be from 0 to 0.5.
                      format: double
                      maximum: 0.5
                      minimum: 0.0
                      type: number
                    maxEntrySize:
                      description: A larger value is refused, from a client and from the source. When absent it is 1Mi with a source, and otherwise only the node's own limit applies. Must be a whole number of bytes above 0, or of Ki, Mi or Gi, as in 64Ki.
                      maximum: 999999999.0
                      minimum: 1.0
                      pattern: ^[1-9][0-9]{0,8}(Ki|Mi|Gi|k|M|G|)$
                      x-kubernetes-int-or-string: true
                    prefix:
                      description: What the keys begin with. Empty for every key. Must be text without line breaks or other control characters.
                      maxLength: 256
                      type: string
                      x-kubernetes-validations:
                      - message: must be text without line breaks or other control characters
                        rule: self.matches(r'^[^\x00-\x1f]*$')
                    source:
                      description: Where a key that is missing is loaded from. It sees the key without the prefix.
                      properties:
                        absentTtl:
                          description: 'How long it is remembered that the source lacks a key. When absent it is 5s. Must be a duration from 100ms to 24h, with a unit: ms, s, m or h, as in 1m30s.'
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be a duration from 100ms to 24h, with a unit: ms, s, m or h, as in 1m30s'
                            rule: self.matches('^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$') && duration(self) >= duration('100ms') && duration(self) <= duration('24h')
                        breaker:
                          description: When a node stops calling a source that fails.
                          properties:
                            failures:
                              description: It opens after this many failures in a row. When absent it is 5. Must be from 1 to 1000000.
                              format: int64
                              maximum: 1000000.0
                              minimum: 1.0
                              type: integer
                            openFor:
                              description: 'How long it stays open before one call is let through. When absent it is 5s. Must be a duration from 100ms to 1h, with a unit: ms, s, m or h, as in 1m30s.'
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: 'must be a duration from 100ms to 1h, with a unit: ms, s, m or h, as in 1m30s'
                                rule: self.matches('^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$') && duration(self) >= duration('100ms') && duration(self) <= duration('1h')
                          type: object
                        caFrom:
                          description: PEM certificates that the source's own must be signed by. When absent, the public authorities are trusted.
                          properties:
                            key:
                              description: The key in that Secret.
                              maxLength: 253
                              pattern: ^[-._a-zA-Z0-9]+$
                              type: string
                            name:
                              description: The name of a Secret in the cluster's own namespace.
                              maxLength: 253
                              pattern: ^[a-z0-9][-.a-z0-9]*$
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        connections:
                          description: The most connections that each node opens. When absent it is 8. Must be from 1 to 64.
                          format: int64
                          maximum: 64.0
                          minimum: 1.0
                          type: integer
                        earlyRefresh:
                          description: The last share of `ttl`, in which a read may have the key loaded again in the background. When absent it is 0.1. Must be from 0 to 0.5.
                          format: double
                          maximum: 0.5
                          minimum: 0.0
                          type: number
                        http:
                          description: An HTTP server.
                          properties:
                            authorizationFrom:
                              description: The whole value of an Authorization header, such as `Bearer` and a token.
                              properties:
                                key:
                                  description: The key in that Secret.
                                  maxLength: 253
                                  pattern: ^[-._a-zA-Z0-9]+$
                                  type: string
                                name:
                                  description: The name of a Secret in the cluster's own namespace.
                                  maxLength: 253
                                  pattern: ^[a-z0-9][-.a-z0-9]*$
                                  type: string
                              required:
                              - key
                              - name
                              type: object
                            url:
                              description: Where a key is fetched from. The key is percent-encoded, and redirects are not followed. Must be a URL like https://host/pages/{key}, with {key} in its path or query, and no user or password.
                              maxLength: 2048
                              type: string
                              x-kubernetes-validations:
                              - message: must be a URL like https://host/pages/{key}, with {key} in its path or query, and no user or password
                                rule: self.matches(r'^https?://[-.:\[\]_a-zA-Z0-9]+/[!$-;=?-_a-z~]*(\{key\}[!$-;=?-_a-z~]*)+$')
                          required:
                          - url
                          type: object
                        postgres:
                          description: A PostgreSQL database.
                          properties:
                            read:
                              description: A query that returns the value as one column of one row, or no row. Must be one SQL statement in which $1 stands for the key.
                              maxLength: 4096
                              type: string
                              x-kubernetes-validations:
                              - message: must be one SQL statement in which $1 stands for the key
                                rule: self.matches(r'[$]1')
                            urlFrom:
                              description: A URL like postgres://user:password@host:5432/database?sslmode=require.
                              properties:
                                key:
                                  description: The key in that Secret.
                                  maxLength: 253
                                  pattern: ^[-._a-zA-Z0-9]+$
                                  type: string
                                name:
                                  description: The name of a Secret in the cluster's own namespace.
                                  maxLength: 253
                                  pattern: ^[a-z0-9][-.a-z0-9]*$
                                  type: string
                              required:
                              - key
                              - name
                              type: object
                          required:
                          - read
                          - urlFrom
                          type: object
                        redis:
                          description: Another Redis, or the plain port of another Shoal.
                          properties:
                            prefix:
                              description: What the keys begin with there, in place of the keyspace's prefix. When absent it is empty. Must be text without line breaks or other control characters.
                              maxLength: 256
                              type: string
                              x-kubernetes-validations:
                              - message: must be text without line breaks or other control characters
                                rule: self.matches(r'^[^\x00-\x1f]*$')
                            urlFrom:
                              description: A URL like redis://user:password@host:6379/0, or with rediss:// for TLS.
                              properties:
                                key:
                                  description: The key in that Secret.
                                  maxLength: 253
                                  pattern: ^[-._a-zA-Z0-9]+$
                                  type: string
                                name:
                                  description: The name of a Secret in the cluster's own namespace.
                                  maxLength: 253
                                  pattern: ^[a-z0-9][-.a-z0-9]*$
                                  type: string
                              required:
                              - key
                              - name
                              type: object
                          required:
                          - urlFrom
                          type: object
                        staleGrace:
                          description: 'How long after its expiry a value is still served if the source fails. When absent it is 1m. Must be a duration from 0s to 720h, with a unit: ms, s, m or h, as in 1m30s.'
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be a duration from 0s to 720h, with a unit: ms, s, m or h, as in 1m30s'
                            rule: self.matches('^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$') && duration(self) >= duration('0s') && duration(self) <= duration('720h')
                        timeout:
                          description: 'How long one call may take. When absent it is 500ms. Must be a duration from 1ms to 5s, with a unit: ms, s, m or h, as in 1m30s.'
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be a duration from 1ms to 5s, with a unit: ms, s, m or h, as in 1m30s'
                            rule: self.matches('^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$') && duration(self) >= duration('1ms') && duration(self) <= duration('5s')
                      type: object
                    ttl:
                      description: 'The time to live of a key that is loaded, or written without one. When absent, such keys do not expire. Must be a duration from 100ms to 8760h, with a unit: ms, s, m or h, as in 1m30s.'
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: 'must be a duration from 100ms to 8760h, with a unit: ms, s, m or h, as in 1m30s'
                        rule: self.matches('^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$') && duration(self) >= duration('100ms') && duration(self) <= duration('8760h')
                  required:
                  - prefix
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .source
                    message: a source must have exactly one of postgres, http and redis
                    rule: '!has(self.source) || (has(self.source.postgres) ? 1 : 0) + (has(self.source.http) ? 1 : 0) + (has(self.source.redis) ? 1 : 0) == 1'
                  - fieldPath: .jitter
                    message: 'jitter is a share of ttl: set ttl, or leave jitter out'
                    rule: '!has(self.jitter) || has(self.ttl)'
                maxItems: 32
                type: array
                x-kubernetes-list-map-keys:
                - prefix
                x-kubernetes-list-type: map
              memory:
                default: 1Gi
                description: The memory limit of each node's container, from which the room for entries is derived. A change replaces the nodes one at a time. Must be a quantity of bytes from 64Mi to 16Ti, with a unit such as Ki, Mi or Gi.
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a quantity of bytes from 64Mi to 16Ti, with a unit such as Ki, Mi or Gi
                  rule: 'type(self) == int ? self >= 67108864 && self <= 17592186044416 : self.matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9][0-9]?)?$'') && !quantity(self).isLessThan(quantity(''64Mi'')) && !quantity(self).isGreaterThan(quantity(''16Ti''))'
              monitoring:
                default: {}
                description: How Prometheus finds the nodes. Changes restart no pod.
                properties:
                  enabled:
                    default: true
                    description: Keep a PodMonitor for the nodes, or where that resource is not installed, put `prometheus.io` annotations on their pods. Nodes serve /metrics either way.
                    type: boolean
                  podMonitorLabels:
                    additionalProperties:
                      type: string
                    description: Further labels for the PodMonitor, such as the `release` that a Prometheus selects it by.
                    type: object
                type: object
              nodes:
                default: 3
                description: How many nodes share the keys. `kubectl scale` sets this. Data moves while the cache serves, and a node goes only when it holds no copy. Must be from 1 to 100.
                format: int64
                maximum: 100.0
                minimum: 1.0
                type: integer
              paused:
                default: false
                description: Holds back scaling, rollouts and other changes until it is false again. Failover goes on.
                type: boolean
              rebalance:
                default: {}
                description: The pace at which data moves between nodes. Changes apply live.
                properties:
                  batchKeys:
                    default: 1000
                    description: About how many keys move in one batch. A batch is made of whole vnodes. Must be from 1 to 1000000000.
                    format: int64
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                  batchTimeout:
                    default: 30s
                    description: 'How long a batch may take before it is abandoned and planned again. Must be a duration from 1s to 24h, with a unit: ms, s, m or h, as in 1m30s.'
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'must be a duration from 1s to 24h, with a unit: ms, s, m or h, as in 1m30s'
                      rule: 'type(self) == int ? false : self.matches(''^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$'') && duration(self) >= duration(''1s'') && duration(self) <= duration(''24h'')'
                  bytesPerSecond:
                    default: 100Mi
                    description: The most that one node sends in a second to fill copies on other nodes. Must be a quantity of bytes from 1Ki to 1Ti, with a unit such as Ki, Mi or Gi.
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity of bytes from 1Ki to 1Ti, with a unit such as Ki, Mi or Gi
                      rule: 'type(self) == int ? self >= 1024 && self <= 1099511627776 : self.matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9][0-9]?)?$'') && !quantity(self).isLessThan(quantity(''1Ki'')) && !quantity(self).isGreaterThan(quantity(''1Ti''))'
                type: object
              replication:
                default: {}
                description: How many copies each key has, and what reads and writes promise. Changes apply live.
                properties:
                  consistency:
                    default: eventual
                    description: 'What a read may return. `strong`: each key is linearizable, which needs a `writeQuorum` of more than half of `factor`. `eventual`: the primary answers, or when it cannot be reached, a copy at most `maxStaleness` behind. `weak`: any copy may answer. Must be one of strong, eventual, weak.'
                    enum:
                    - strong
                    - eventual
                    - weak
                    type: string
                  factor:
                    default: 3
                    description: Copies of each key, the primary's included. With fewer nodes than this, one on each node. Must be from 1 to 9.
                    format: int64
                    maximum: 9.0
                    minimum: 1.0
                    type: integer
                  failureTimeout:
                    default: 2s
                    description: 'How long a node may be silent before others take over from it. A node that is known to have exited is failed over at once. Must be a duration from 300ms to 1h, with a unit: ms, s, m or h, as in 1m30s.'
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'must be a duration from 300ms to 1h, with a unit: ms, s, m or h, as in 1m30s'
                      rule: 'type(self) == int ? false : self.matches(''^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$'') && duration(self) >= duration(''300ms'') && duration(self) <= duration(''1h'')'
                  maxStaleness:
                    default: 5s
                    description: 'How far a replica may lag behind its primary and still serve reads. Must be a duration from 100ms to 24h, with a unit: ms, s, m or h, as in 1m30s.'
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'must be a duration from 100ms to 24h, with a unit: ms, s, m or h, as in 1m30s'
                      rule: 'type(self) == int ? false : self.matches(''^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$'') && duration(self) >= duration(''100ms'') && duration(self) <= duration(''24h'')'
                  replaceAfter:
                    default: 60s
                    description: 'How long a dead node keeps its place before its copies are rebuilt on other nodes. Must be a duration from 0s to 720h, with a unit: ms, s, m or h, as in 1m30s.'
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'must be a duration from 0s to 720h, with a unit: ms, s, m or h, as in 1m30s'
                      rule: 'type(self) == int ? self == 0 : self.matches(''^[+]?(0|(([0-9]+[.]?[0-9]*|[.][0-9]+)([nuµμm]?s|m|h))+)$'') && duration(self) >= duration(''0s'') && duration(self) <= duration(''720h'')'
                  writeQuorum:
                    description: Copies that hold a write before it is acknowledged, at most `factor`. With 2 or more, an acknowledged write survives the loss of any one node; 1 replicates asynchronously. When absent it is 2, or 1 if `factor` is 1. Must be from 1 to 9.
                    format: int64
                    maximum: 9.0
                    minimum: 1.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - fieldPath: .writeQuorum
                  message: 'writeQuorum cannot be above factor, the number of copies: lower writeQuorum or raise factor'
                  rule: '!has(self.writeQuorum) || self.writeQuorum <= self.factor'
                - fieldPath: .consistency
                  message: 'strong needs a majority: set writeQuorum to more than half of factor (2 of 3, 3 of 5), or choose eventual'
                  rule: '!has(self.consistency) || self.consistency != ''strong'' || 2 * (has(self.writeQuorum) ? self.writeQuorum : 2) > self.factor'
            type: object
          status:
            default:
              observedGeneration: -1
            description: The cache as the operator last saw it.
            properties:
              conditions:
                description: '`Ready`: the cluster serves and matches its spec. `Reconciling`: a change is under way. `Stalled`: it cannot go on without help. `Degraded`: some keys have fewer copies than asked.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed. If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              epoch:
                description: The version of the map of vnodes. It grows with every step of a move or a failover.
                format: int64
                type: integer
              lastDataLoss:
                description: The last failure that took more copies than the write quorum covers. Absent if none has.
                properties:
                  message:
                    description: What happened.
                    type: string
                  time:
                    description: When the operator found out.
                    format: date-time
                    type: string
                  vnodes:
                    description: The vnodes, out of 16384, that were emptied or may have lost acknowledged writes.
                    format: int32
                    type: integer
                required:
                - message
                - time
                - vnodes
                type: object
              move:
                description: What is left of the move under way. Absent when no data has to move.
                properties:
                  bytesLeft:
                    description: An estimate of the bytes that remain to be copied.
                    format: int64
                    type: integer
                  vnodesLeft:
                    description: The vnodes, out of 16384, whose copies are not yet where they belong.
                    format: int32
                    type: integer
                required:
                - bytesLeft
                - vnodesLeft
                type: object
              nodes:
                description: The nodes that exist, those that are joining or leaving included.
                format: int32
                type: integer
              observedGeneration:
                description: The `metadata.generation` that this status describes, or -1 before the operator has seen the cluster.
                format: int64
                type: integer
              readyNodes:
                description: The nodes that serve clients.
                format: int32
                type: integer
              selector:
                description: The label selector of the nodes' pods, for the scale subresource.
                type: string
            type: object
        type: object
        x-kubernetes-validations:
        - message: 'the name must fit 52 characters, or its StatefulSet can make no pods: shorten it'
          rule: size(self.metadata.name) <= 52
        - message: 'the name is also a Service''s: start it with a letter, end it with a letter or digit, and use only a-z, 0-9 and ''-'''
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.nodes
        statusReplicasPath: .status.nodes
      status: {}
