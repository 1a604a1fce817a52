# A cluster on an S3 store. docs/deployment.md says what to change, and how to make the secrets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cbpir

labels:
  - pairs:
      app.kubernetes.io/name: cbpir
    includeSelectors: true

images:
  - name: cbpir
    newName: registry.example.com/cbpir
    newTag: 0.1.0

# The name gets a hash of the settings, so a change to them restarts the pods.
configMapGenerator:
  - name: cbpir-settings
    files: [cbpir.toml]

resources:
  - workers.yaml
  - coordinators.yaml
  - ingress.yaml
  - network.yaml
  - build.yaml

patches:
  - path: pod.yaml
    target:
      kind: StatefulSet|Deployment|Job
