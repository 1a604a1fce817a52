# The secrets, from files that you put in this folder and git ignores. They are applied apart from
# the rest, so that no placeholder can become a token and an update needs none of the files.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cbpir

generatorOptions:
  disableNameSuffixHash: true

secretGenerator:
  - name: cbpir-cluster
    files: [token]
  # Each sets AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Only the build may write.
  - name: cbpir-s3-read
    envs: [s3-read.env]
  - name: cbpir-s3-write
    envs: [s3-write.env]
  - name: cbpir-tls
    type: kubernetes.io/tls
    files: [tls.crt, tls.key]
