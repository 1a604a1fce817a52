# Publishes the folder `data` of the claim cbpir-input, which you provide. If you build the store
# elsewhere, take this file out of kustomization.yaml.
apiVersion: batch/v1
kind: Job
metadata:
  name: cbpir-build
spec:
  backoffLimit: 2
  # A Job cannot be changed, so it goes away, and the next apply runs it again.
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: { app.kubernetes.io/component: build }
    spec:
      restartPolicy: Never
      containers:
        - name: cbpir
          # For simplepir add --hint, which suits small values only.
          # The Job fails if the data has shrunk to under half. If that is meant, add --replace once.
          args: [build, /input/data]
          envFrom:
            - secretRef: { name: cbpir-s3-write }
          resources:
            requests: { cpu: "2", memory: 4Gi, ephemeral-storage: 16Gi }
            limits: { memory: 4Gi }
          volumeMounts:
            - { name: input, mountPath: /input, readOnly: true }
            - { name: scratch, mountPath: /tmp }
            - { name: scratch, mountPath: /var/cache/cbpir, subPath: cache }
      volumes:
        - name: input
          persistentVolumeClaim: { claimName: cbpir-input, readOnly: true }
        - name: scratch
          emptyDir: {}
