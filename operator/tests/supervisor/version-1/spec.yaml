# The spec of the cluster that stored the map beside this file.
nodes: 4
replication: {factor: 3, consistency: strong}
eviction: {policy: lfu, onlyWithTtl: true}
persistence: {fsync: always}
keyspaces:
  - prefix: "user:"
    ttl: 10m
    jitter: 0.1
    encrypted: true
    writes: behind
    source:
      postgres:
        urlFrom: {name: all, key: postgres}
        read: SELECT profile FROM users WHERE name = $1
        write: UPDATE users SET profile = $2 WHERE name = $1
        delete: DELETE FROM users WHERE name = $1
  - {prefix: "page:", regions: invalidate, source: {http: {url: "http://127.0.0.1:1/{key}"}}}
  - {prefix: "old:", regions: local, source: {redis: {urlFrom: {name: all, key: redis}}}}
warming: {}
security:
  tls: {mode: required}
  encryption: {keysFrom: [{name: all, key: sealing}]}
  users:
    - name: reports
      passwordsFrom: [{name: all, key: password}]
      rights: [{prefix: "user:", allow: [read]}, {channel: "reports.", allow: [read, write]}]
regions:
  name: eu
  conflicts: merge
  peers: [{name: us, address: "127.0.0.1:1", caFrom: {name: all, key: ca}}]
