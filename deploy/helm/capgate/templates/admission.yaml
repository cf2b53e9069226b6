{{- $name := include "capgate.name" . }}
{{- $host := printf "%s.%s.svc" $name .Release.Namespace }}
{{- $ca := "" }}
{{- if .Values.webhook.certManager }}
{{- /* The API server trusts the CA, so a renewed certificate is good at once, and the old one stays good. */}}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
spec:
  isCA: true
  commonName: capgate webhook CA
  secretName: {{ $name }}-ca
  duration: 87600h
  # With the same key, certificates from before the CA's own renewal still verify.
  privateKey: {rotationPolicy: Never}
  issuerRef: {name: {{ $name }}}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
spec:
  ca: {secretName: {{ $name }}-ca}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  secretName: {{ $name }}
  dnsNames: [{{ $host }}]
  issuerRef: {name: {{ $name }}-ca}
{{- else }}
{{- $data := (lookup "v1" "Secret" .Release.Namespace $name).data }}
{{- if not $data }}
{{- $authority := genCA $name 3650 }}
{{- $leaf := genSignedCert $host nil (list $host) 3650 $authority }}
{{- $data = dict "ca.crt" (b64enc $authority.Cert) "tls.crt" (b64enc $leaf.Cert) "tls.key" (b64enc $leaf.Key) }}
{{- end }}
{{- $ca = get $data "ca.crt" }}
apiVersion: v1
kind: Secret
type: kubernetes.io/tls
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "capgate.labels" . | nindent 4 }}
data: {{- toYaml $data | nindent 2 }}
{{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {{- include "capgate.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: inject.capgate.internal
    # Later webhooks may add containers with probes.
    reinvocationPolicy: IfNeeded
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
    {{- include "capgate.webhook" (dict "root" . "path" "/mutate" "ca" $ca) | nindent 4 }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: {{- include "capgate.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: verify.capgate.internal
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE, UPDATE]}
    # While the webhook is down, pods that run can still be changed and deleted.
    matchConditions:
      - name: newly-labelled
        expression: >-
          request.operation == 'CREATE' || !has(oldObject.metadata.labels)
          || !('capgate/inject' in oldObject.metadata.labels)
          || oldObject.metadata.labels['capgate/inject'] != 'true'
    {{- include "capgate.webhook" (dict "root" . "path" "/validate" "ca" $ca) | nindent 4 }}
