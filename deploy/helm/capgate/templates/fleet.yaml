{{- $namespaces := .Values.namespaces | default (list .Release.Namespace) }}
{{- $secret := .Values.gossip.secret | b64enc }}
{{- range $namespaces }}
{{- $secret = $secret | default (get ((lookup "v1" "Secret" . "capgate-gossip").data | default dict) "gossip.secret") }}
{{- end }}
{{- $secret = $secret | default (randAlphaNum 48 | b64enc) }}
{{- range $namespaces }}
{{- if $.Values.config }}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: capgate, namespace: {{ quote . }}}
data:
  capgate.toml: {{ toJson $.Values.config }}
{{- end }}
{{- if $.Values.gossip.enabled }}
---
apiVersion: v1
kind: Secret
metadata: {name: capgate-gossip, namespace: {{ quote . }}}
data:
  gossip.secret: {{ $secret }}
---
apiVersion: v1
kind: Service
metadata: {name: capgate-gossip, namespace: {{ quote . }}}
spec:
  clusterIP: None
  # A sidecar is not ready until it has found its peers.
  publishNotReadyAddresses: true
  selector: {capgate/gossip: member}
  ports:
    - {name: gossip, port: 7946}
{{- end }}
{{- end }}
