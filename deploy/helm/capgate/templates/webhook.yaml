{{- $name := include "capgate.name" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "capgate.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.webhook.replicas }}
  selector:
    matchLabels: {{- include "capgate.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "capgate.labels" . | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "capgate.labels" . | nindent 14 }}
      containers:
        - name: webhook
          image: {{ required "set image: build it from the Dockerfile, and push it where the nodes can pull it" .Values.image | quote }}
          args:
            - webhook
            - --cert-file=/tls/tls.crt
            - --key-file=/tls/tls.key
            - --image={{ .Values.image }}
            - --mode={{ .Values.mode }}
            {{- if .Values.gossip.enabled }}
            {{- range .Values.namespaces | default (list .Release.Namespace) }}
            - --gossip-peers=capgate-gossip.{{ . }}.svc:7946
            {{- end }}
            {{- end }}
          ports:
            - {name: https, containerPort: 8443}
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
          resources: {{- toYaml .Values.webhook.resources | nindent 12 }}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: {{ $name }}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "capgate.labels" . | nindent 4 }}
spec:
  selector: {{- include "capgate.labels" . | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "capgate.labels" . | nindent 6 }}
