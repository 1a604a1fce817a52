apiVersion: apps/v1
kind: Deployment
metadata:
  name: cbpir-coordinator
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app.kubernetes.io/component: coordinator }
  template:
    metadata:
      labels: { app.kubernetes.io/component: coordinator }
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: coordinator }
      containers:
        - name: cbpir
          args: [coordinator, --listen, "0.0.0.0:7700"]
          ports:
            - { name: http, containerPort: 7700 }
          env:
            - name: CBPIR_CLUSTER_TOKEN
              valueFrom:
                secretKeyRef: { name: cbpir-cluster, key: token }
          envFrom:
            - secretRef: { name: cbpir-s3-read }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: "2", memory: 8Gi }
            limits: { memory: 8Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: cbpir
spec:
  selector: { app.kubernetes.io/component: coordinator }
  ports:
    - { name: http, port: 7700, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cbpir-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: coordinator }
