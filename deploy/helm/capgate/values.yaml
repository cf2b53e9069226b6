# Required. Build it from the Dockerfile, and push it where the nodes can pull it.
image: ""
# For the webhook and the durable member. A sidecar's image is pulled with its own pod's secrets.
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
  # A NetworkPolicy that lets gossip through. Say what the namespaces' other policies do:
  #   open          There are none. Only members reach the gossip port, nobody the admin port, and anybody the rest.
  #   deny-ingress  They deny ingress by default. Gossip is let in.
  #   deny-all      They deny egress too. Gossip is let in and out, and DNS out.
  networkPolicy: ""
  # A sidecar with no app, in the first of the namespaces. It keeps the revocations while no other pod runs.
  durableMember:
    enabled: true
    storage: 2Gi
    storageClassName: ""
    # On OpenShift, set fsGroup to null.
    podSecurityContext: {fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch}

webhook:
  replicas: 2
  # Have cert-manager issue and renew the certificate, under a CA for ten years. Default: one for ten years, made at the install.
  certManager: false
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
