# Only the ingress controller reaches coordinators, and only they reach workers. Pods of a
# namespace called monitoring reach both, for /metrics.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cbpir-coordinator
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/component: coordinator }
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: nginx-ingress }
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports:
        - port: http
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cbpir-worker
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/component: worker }
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/component: coordinator }
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports:
        - port: http
