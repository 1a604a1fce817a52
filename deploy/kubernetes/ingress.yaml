# The annotations are ingress-nginx's. Any other controller needs the same settings in its own terms.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: cbpir
  annotations:
    # A session lives on one coordinator, and all its requests carry one value in this header.
    nginx.ingress.kubernetes.io/upstream-hash-by: $http_cbpir_affinity
    nginx.ingress.kubernetes.io/proxy-body-size: 8m
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "120"
    nginx.ingress.kubernetes.io/proxy-next-upstream: error timeout non_idempotent
    # The log would have each path, which holds a session's id.
    nginx.ingress.kubernetes.io/enable-access-log: "false"
spec:
  ingressClassName: nginx
  tls:
    - hosts: [pir.example.com]
      secretName: cbpir-tls
  rules:
    - host: pir.example.com
      http:
        paths:
          - path: /v1
            pathType: Prefix
            backend:
              service:
                name: cbpir
                port: { name: http }
