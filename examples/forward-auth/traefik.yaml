# Traefik asks capgate with its forwardAuth middleware. This is a file for the file provider.
# Set proxy = "traefik" and sends_body = true under [forward_auth].
http:
  routers:
    service:
      rule: PathPrefix(`/`)
      # Put any middleware that changes the path before capgate, so that the final path is judged.
      middlewares: [capgate, remove-token]
      service: service

  middlewares:
    capgate:
      forwardAuth:
        address: http://127.0.0.1:8081/
        # If this were true, a client's own X-Forwarded-Uri could choose what is judged.
        trustForwardHeader: false
        # For signed requests and routes that judge the body. Traefik refuses any larger body.
        # Without these two lines, leave sends_body out.
        forwardBody: true
        maxBodySize: 1048576
        authResponseHeaders:
          - X-Capgate-Subject
          - X-Capgate-Issuer
          - X-Capgate-Token-Id
          - X-Capgate-Scopes
          - X-Capgate-Community
    remove-token:
      headers:
        # An empty value removes the header.
        customRequestHeaders:
          Authorization: ""
          X-HearthNet-Token: ""

  services:
    service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:7080
