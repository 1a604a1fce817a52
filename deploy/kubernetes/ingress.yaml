# The annotations are those of the NGINX Ingress Controller, github.com/nginx/kubernetes-ingress.
# Any other controller needs the same settings in its own terms.
#
# Set `access-log-off: "true"` in the controller's ConfigMap, or a `log-format` without the path,
# which holds a session's id.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: cbpir
  annotations:
    # A session lives on one coordinator, and all its requests carry one value in this header.
    nginx.org/lb-method: hash $http_cbpir_affinity consistent
    nginx.org/client-max-body-size: 8m
    nginx.org/proxy-max-temp-file-size: "0"
    nginx.org/proxy-connect-timeout: 2s
    nginx.org/proxy-read-timeout: 120s
    nginx.org/proxy-next-upstream: error timeout non_idempotent
spec:
  ingressClassName: nginx
  tls:
    - hosts: [pir.example.com]
      secretName: cbpir-tls
  rules:
    - host: pir.example.com
      http:
        # Not all of /v1, which has the status too. Under /db there are only clients' routes.
        paths:
          - path: /v1/info
            pathType: Prefix
            backend: { service: { name: cbpir, port: { name: http } } }
          - path: /v1/blobs
            pathType: Prefix
            backend: { service: { name: cbpir, port: { name: http } } }
          - path: /v1/evaluate
            pathType: Prefix
            backend: { service: { name: cbpir, port: { name: http } } }
          - path: /v1/retrieve
            pathType: Prefix
            backend: { service: { name: cbpir, port: { name: http } } }
          - path: /v1/sessions
            pathType: Prefix
            backend: { service: { name: cbpir, port: { name: http } } }
          - path: /db
            pathType: Prefix
            backend: { service: { name: cbpir, port: { name: http } } }
