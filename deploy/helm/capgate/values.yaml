# The webhook's and the sidecars' image. Build it from the Dockerfile, and push it where the nodes can pull it.
image: capgate:0.1.0
# For the webhook. A sidecar's image is pulled with its own pod's secrets.
imagePullSecrets: []

# The namespaces that have labelled pods. They must exist. Default: the release's.
# Elsewhere, a labelled pod waits for the ConfigMap and the gossip Secret, and does not start.
namespaces: []

# The text of capgate.toml, for the ConfigMap `capgate` in each of them. Leave it empty to make your own.
config: ""

# redirect or loopback, for pods that do not say.
mode: redirect

gossip:
  enabled: true
  # The fleet secret, of 32 characters or more. Default: a random one, kept across upgrades.
  secret: ""

webhook:
  replicas: 2
  # Have cert-manager issue and renew the certificate. Default: one for ten years, made at the install.
  certManager: false
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
