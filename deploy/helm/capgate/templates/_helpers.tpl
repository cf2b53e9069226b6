{{- define "capgate.name" -}}
{{ .Release.Name | trunc 54 | trimSuffix "-" }}-webhook
{{- end }}

{{- define "capgate.labels" -}}
app.kubernetes.io/name: capgate-webhook
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Any value but "false" reaches the webhook, so that a mistyped one is refused and not overlooked. */}}
{{- define "capgate.webhook" -}}
admissionReviewVersions: [v1]
sideEffects: None
failurePolicy: Fail
timeoutSeconds: 10
objectSelector:
  matchExpressions:
    - {key: capgate/inject, operator: Exists}
    - {key: capgate/inject, operator: NotIn, values: ["false"]}
clientConfig:
  service:
    name: {{ include "capgate.name" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
    path: {{ .path }}
  {{- with .ca }}
  caBundle: {{ . }}
  {{- end }}
{{- end }}

{{- define "capgate.webhookMetadata" -}}
name: {{ include "capgate.name" . }}.{{ .Release.Namespace }}
labels: {{- include "capgate.labels" . | nindent 2 }}
{{- if .Values.webhook.certManager }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "capgate.name" . }}
{{- end }}
{{- end }}
