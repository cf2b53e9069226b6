# ingress-nginx asks capgate with auth-url. Here capgate is the Service `capgate` in `default`.
# Set proxy = "ingress-nginx" and listen = "0.0.0.0:8081" under [forward_auth], and let only the
# controller reach that port.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: service
  annotations:
    # Do not add auth-cache-key: a cached answer skips routes, budgets and revocations.
    # Do not add rewrite-target: the service would get another path than the one that was judged.
    nginx.ingress.kubernetes.io/auth-url: http://capgate.default.svc.cluster.local:8081/
    nginx.ingress.kubernetes.io/auth-response-headers: X-Capgate-Subject,X-Capgate-Issuer,X-Capgate-Token-Id,X-Capgate-Scopes,X-Capgate-Community
spec:
  ingressClassName: nginx
  rules:
    - host: service.example
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: service
                port:
                  number: 7080
---
# The controller overwrites a client's X-Original-URL in the question, so capgate cannot refuse it,
# and some frameworks obey it. This removes it on the way to every service of the controller.
# Name it in the controller's own ConfigMap, as proxy-set-headers: ingress-nginx/remove-headers
apiVersion: v1
kind: ConfigMap
metadata:
  name: remove-headers
  namespace: ingress-nginx
data:
  X-Original-URL: ""
