{{- $member := .Values.gossip.durableMember }}
{{- if and .Values.gossip.enabled $member.enabled }}
{{- $namespaces := .Values.namespaces | default (list .Release.Namespace) }}
{{- $peers := list }}
{{- range $namespaces }}
{{- $peers = append $peers (printf "capgate-gossip.%s.svc:7946" .) }}
{{- end }}
{{- /* It serves nobody: a configuration needs a route, and forward auth listens on loopback. */}}
apiVersion: v1
kind: ConfigMap
metadata: {name: capgate-member, namespace: {{ first $namespaces | quote }}}
data:
  capgate.toml: |
    [forward_auth]

    [[route]]
    path = "/"
    public = true
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: capgate-member, namespace: {{ first $namespaces | quote }}}
spec:
  serviceName: capgate-gossip
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: capgate-member}
  template:
    metadata:
      labels: {app.kubernetes.io/name: capgate-member, capgate/gossip: member, capgate/inject: "false"}
    spec:
      automountServiceAccountToken: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      securityContext: {{ toJson $member.podSecurityContext }}
      containers:
        - name: member
          image: {{ .Values.image | quote }}
          command: [/usr/local/bin/capgate, run]
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: CAPGATE_CONFIG, value: /etc/capgate/capgate.toml}
            - {name: CAPGATE_STATE_DIR, value: /var/lib/capgate/state}
            - {name: CAPGATE_WORKERS, value: "1"}
            - {name: CAPGATE_ADMIN__LISTEN, value: "[::]:14901"}
            - {name: CAPGATE_GOSSIP__LISTEN, value: "$(POD_IP):7946"}
            - {name: CAPGATE_GOSSIP__PEERS, value: {{ toJson $peers | quote }}}
            - {name: CAPGATE_GOSSIP__SECRET_FILE, value: gossip.secret}
          envFrom:
            - configMapRef: {name: capgate-member-settings, optional: true}
          readinessProbe:
            httpGet: {path: /readyz, port: 14901}
            periodSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: 14901}
            failureThreshold: 12
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: config, mountPath: /etc/capgate, readOnly: true}
            - {name: state, mountPath: /var/lib/capgate}
      volumes:
        - name: config
          projected:
            sources: [{configMap: {name: capgate-member}}, {secret: {name: capgate-gossip}}]
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $member.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $member.storage }}}
{{- end }}
