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
{{- $baseline := $.Values.gossip.networkPolicy }}
{{- if $baseline }}
{{- $in := dict "key" "kubernetes.io/metadata.name" "operator" "In" "values" $namespaces }}
{{- $members := list (dict "namespaceSelector" (dict "matchExpressions" (list $in)) "podSelector" (dict "matchLabels" (dict "capgate/gossip" "member"))) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: capgate-gossip, namespace: {{ quote . }}}
spec:
  podSelector:
    matchLabels: {capgate/gossip: member}
  policyTypes: [Ingress{{ if eq $baseline "deny-all" }}, Egress{{ end }}]
  ingress:
    - from: {{ toJson $members }}
      ports: [{protocol: TCP, port: 7946}]
    {{- if eq $baseline "open" }}
    - ports:
        - {protocol: TCP, port: 1, endPort: 7945}
        - {protocol: TCP, port: 7947, endPort: 14900}
        - {protocol: TCP, port: 14902, endPort: 65535}
        - {protocol: UDP}
        - {protocol: SCTP}
    {{- end }}
  {{- if eq $baseline "deny-all" }}
  egress:
    - to: {{ toJson $members }}
      ports: [{protocol: TCP, port: 7946}]
    - ports: [{protocol: UDP, port: 53}, {protocol: TCP, port: 53}]
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
