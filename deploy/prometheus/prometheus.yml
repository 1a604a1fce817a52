# Prometheus for one cluster. Change the addresses and the token's file, and say where alerts go.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The rules take each job for one cluster, and find it by a name that starts with `cbpir`.
  - job_name: cbpir
    authorization:
      credentials_file: /run/secrets/cluster-token
    static_configs:
      # Every coordinator and every worker itself, and no load balancer. `serve` is one target.
      - targets: ["10.0.0.9:7700", "10.0.0.1:7701", "10.0.0.2:7701"]
