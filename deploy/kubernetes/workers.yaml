# Blocks are placed by a worker's host name, which a StatefulSet keeps, as it keeps the cache.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cbpir-worker
spec:
  replicas: 3
  serviceName: cbpir-worker
  # Pods must start together. With OrderedReady the first would be given every block, and if those
  # do not fit it would never get ready, and no second pod would start.
  podManagementPolicy: Parallel
  # An update replaces one pod at a time. Only a cluster with the feature gate
  # MaxUnavailableStatefulSet also counts a pod that is unready for another reason.
  updateStrategy:
    rollingUpdate: { maxUnavailable: 1 }
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/component: worker }
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: worker }
      containers:
        - name: cbpir
          args: [worker, --listen, "0.0.0.0:7701"]
          ports:
            - { name: http, containerPort: 7701 }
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
            requests: { cpu: "4", memory: 16Gi }
            limits: { cpu: "4", memory: 16Gi }
          volumeMounts:
            - { name: cache, mountPath: /var/cache/cbpir }
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 32Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: cbpir-worker
spec:
  clusterIP: None
  # A worker gets ready by loading its blocks, so coordinators must find it before it is.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: worker }
  ports:
    - { name: http, port: 7701, targetPort: http }
---
# With two replicas of each block, one worker may be away.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cbpir-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
