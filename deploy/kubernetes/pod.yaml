# What every pod shares. It is patched into each workload, so its own kind and name are not used.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: cbpir
          image: cbpir
          env:
            - { name: CBPIR_CONFIG, value: /etc/cbpir/cbpir.toml }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/cbpir, readOnly: true }
      volumes:
        - name: settings
          configMap: { name: cbpir-settings }
