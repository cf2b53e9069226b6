# What people keep in one file, with the corners of YAML that they lean on.
---
apiVersion: v1
kind: ConfigMap   # not a pod
metadata: {name: notes}
data: {enabled: "yes", mode: "0644"}
---
# Source: notes/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: notes
  labels: &labels {app: notes, version: "1.10"}
spec:
  selector: {matchLabels: *labels}
  template:
    metadata:
      labels: *labels
      annotations:
        capgate/gossip-peers: capgate-gossip:7946
        capgate/memory-limit: 128Mi
        note: >-
          folded, with "quotes": and # signs,
          ü and 🦀
    spec:
      automountServiceAccountToken: no
      containers:
      - &app
        name: app
        image: notes:1
        args:
        - |
          first
            second
        - ' padded '
        - "tab\tand\u0085"
        - !!str 123
        - a
          b
        env:
        - {name: FLAG, value: "on"}
        - {name: EMPTY, value: ""}
        ports: [{name: web, containerPort: 8080}]
        readinessProbe: &probe
          httpGet:
            path: /healthz?deep=$(1)
            port: web
            httpHeaders: [{name: X-Probe, value: 'a"b'}]
          periodSeconds: 3
        livenessProbe: *probe
        resources: {limits: {cpu: 0.5}}
      - <<: *app
        name: twin
        ports: [{name: web, containerPort: 8081}]
        livenessProbe: {tcpSocket: {port: 8081}}
        startupProbe: {grpc: {port: 9090, service: notes}}
      volumes:
      - name: files
        configMap: {name: notes, defaultMode: 0644}
--- # a comment on the marker
apiVersion: batch/v1
kind: CronJob
metadata: {name: nightly}
spec:
  schedule: "*/5 * * * *"
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: Never
          volumes:
          containers: [{name: work, image: "work:1"}]
---
apiVersion: v1
kind: List
items:
- apiVersion: v1
  kind: Pod
  metadata: {name: plain, annotations: {capgate/mode: loopback}}
  spec:
    containers: [{name: web, image: "web:1", ports: [{containerPort: 80}]}]
- apiVersion: apps/v1
  kind: StatefulSet
  metadata: {name: db}
  spec:
    serviceName: db
    selector: {matchLabels: {app: db}}
    template:
      metadata: {labels: {app: db}, annotations: {capgate/state-volume: state}}
      spec:
        containers: [{name: db, image: "db:1"}]
    volumeClaimTemplates:
    - metadata: {name: state}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
- apiVersion: apps/v1
  kind: DaemonSet
  metadata: {name: agent}
  spec:
    selector: {matchLabels: {app: agent}}
    template:
      metadata: {labels: {app: agent}}
      spec:
        containers: [{name: agent, image: "agent:1"}]
---
apiVersion: v1
kind: Pod
metadata: {name: loosely-written}
spec:
  containers:
  - name: app
    image: app:1
    args: [
    a, "b"
    ]
    env:
    - &first {name: A, value: one}
    - {name: B, value: two, <<: *first}
