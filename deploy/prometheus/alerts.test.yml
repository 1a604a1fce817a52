# For `promtool test rules`. Each test has a fault beside something healthy that looks like it, and
# asks once before the alert is due and once after. A series has one value for each minute.

rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: the last coordinator goes, while another cluster has one
    interval: 1m
    input_series:
      - series: up{job="cbpir", instance="a"}
        values: 1 1 0x10
      - series: up{job="cbpir", instance="w1"}
        values: 1x12
      - series: cbpir_workers{job="cbpir", instance="a"}
        values: 1 1 stale
      - series: up{job="cbpir-two", instance="b"}
        values: 1x12
      - series: cbpir_workers{job="cbpir-two", instance="b"}
        values: 1x12
      - series: up{job="node", instance="c"}
        values: 0x12
    alert_rule_test:
      - { alertname: CbpirNoCoordinator, eval_time: 2m }
      - alertname: CbpirNoCoordinator
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: cbpir }
            exp_annotations:
              summary: No coordinator of cbpir answers.
      - { alertname: CbpirServerUnscraped, eval_time: 3m }
      - alertname: CbpirServerUnscraped
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a }
            exp_annotations:
              summary: a is down, or refuses Prometheus's token.

  - name: one database never loads, and another takes a while
    interval: 1m
    input_series:
      - series: cbpir_snapshot{job="cbpir", instance="a", database="prices"}
        values: 0x12
      - series: cbpir_snapshot{job="cbpir", instance="a"}
        values: 0x8 1x3
    alert_rule_test:
      - { alertname: CbpirNothingServed, eval_time: 9m }
      - alertname: CbpirNothingServed
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: cbpir, instance: a, database: prices }
            exp_annotations:
              summary: a has no snapshot of prices to serve.

  - name: a worker dies with the only copy of some blocks, and another restarts
    interval: 1m
    input_series:
      - series: cbpir_worker_down{job="cbpir", instance="a", worker="w1"}
        values: 0 1x12
      - series: cbpir_worker_down{job="cbpir", instance="a", worker="w2"}
        values: 0 0 1 1 0x9
      - series: cbpir_missing_blocks{job="cbpir", instance="a"}
        values: 0 3x12
      - series: cbpir_missing_blocks{job="cbpir", instance="a", database="prices"}
        values: 0x13
      - series: cbpir_short_blocks{job="cbpir", instance="a"}
        values: 0 8x12
      - series: cbpir_short_blocks{job="cbpir", instance="a", database="prices"}
        values: 0 4x5 0x6
    alert_rule_test:
      - { alertname: CbpirBlocksMissing, eval_time: 1m }
      - alertname: CbpirBlocksMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: cbpir, instance: a }
            exp_annotations:
              summary: 3 blocks of the unnamed database are on no live worker, so its lookups fail.
      - { alertname: CbpirWorkerDown, eval_time: 2m }
      - alertname: CbpirWorkerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a, worker: w1 }
            exp_annotations:
              summary: a gets no answer from the worker w1.
      - { alertname: CbpirBlocksShortOfReplicas, eval_time: 10m }
      - alertname: CbpirBlocksShortOfReplicas
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a }
            exp_annotations:
              summary: 8 blocks of the unnamed database are short of replicas.

  - name: lookups fail in one database, and rarely in another
    interval: 1m
    input_series:
      - series: cbpir_lookups_total{job="cbpir", instance="a", database="prices", scheme="packed"}
        values: 0+60x12
      - series: cbpir_failed_lookups_total{job="cbpir", instance="a", database="prices", scheme="packed"}
        values: 0x12
      - series: cbpir_lookups_total{job="cbpir", instance="a", database="prices", scheme="xpir"}
        values: 0x12
      - series: cbpir_failed_lookups_total{job="cbpir", instance="a", database="prices", scheme="xpir"}
        values: 0+20x12
      - series: cbpir_lookups_total{job="cbpir", instance="a", scheme="packed"}
        values: 0+1000x12
      - series: cbpir_failed_lookups_total{job="cbpir", instance="a", scheme="packed"}
        values: 0+1x12
    alert_rule_test:
      - { alertname: CbpirLookupsFailing, eval_time: 5m }
      - alertname: CbpirLookupsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: cbpir, instance: a, database: prices }
            exp_annotations:
              summary: Workers fail 25% of the admitted lookups in prices.

  - name: one coordinator refuses retrievals, and another only bad requests and probes
    interval: 1m
    input_series:
      - series: cbpir_requests_total{job="cbpir", instance="a", route="/v1/retrieve", status="200"}
        values: 0+80x15
      - series: cbpir_requests_total{job="cbpir", instance="a", route="/db/{database}/v1/retrieve", status="503"}
        values: 0+10x15
      - series: cbpir_requests_total{job="cbpir", instance="a", route="/v1/sessions", status="429"}
        values: 0+10x15
      - series: cbpir_requests_total{job="cbpir", instance="b", route="/v1/retrieve", status="200"}
        values: 0+50x15
      - series: cbpir_requests_total{job="cbpir", instance="b", route="/v1/retrieve", status="400"}
        values: 0+50x15
      - series: cbpir_requests_total{job="cbpir", instance="b", route="/readyz", status="503"}
        values: 0+50x15
    alert_rule_test:
      - { alertname: CbpirLookupsRefused, eval_time: 10m }
      - alertname: CbpirLookupsRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a }
            exp_annotations:
              summary: a refuses 20% of new retrievals.

  - name: one flood of connections lasts, and another ends
    interval: 1m
    input_series:
      - series: cbpir_shed_connections_total{job="cbpir", instance="a"}
        values: 0+100x15
      - series: cbpir_shed_connections_total{job="cbpir", instance="b"}
        values: 0 5000x14
    alert_rule_test:
      - { alertname: CbpirConnectionsShed, eval_time: 10m }
      - alertname: CbpirConnectionsShed
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a }
            exp_annotations:
              summary: a keeps closing connections to stay within its limit.

  - name: a worker keeps declining blocks between its attempts, and another does so once
    interval: 1m
    input_series:
      - series: cbpir_worker_declined_blocks{job="cbpir", instance="a", worker="w1"}
        values: 2 2 0 2 2 0 2
      - series: cbpir_worker_declined_blocks{job="cbpir", instance="a", worker="w2"}
        values: 1 0x5
    alert_rule_test:
      - { alertname: CbpirWorkerDeclinesBlocks, eval_time: 4m }
      - alertname: CbpirWorkerDeclinesBlocks
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a, worker: w1 }
            exp_annotations:
              summary: w1 cannot load 2 blocks, which are damaged or do not fit.

  - name: a worker is wrong, and is trusted again after ten minutes
    interval: 1m
    input_series:
      - series: cbpir_worker_wrong_sums_total{job="cbpir", instance="a", worker="w1"}
        values: 0 0 1x70
      - series: cbpir_worker_distrusted{job="cbpir", instance="a", worker="w1"}
        values: 0 0 1x9 0x60
      - series: cbpir_worker_wrong_sums_total{job="cbpir", instance="a", worker="w2"}
        values: 3x72
      - series: cbpir_worker_distrusted{job="cbpir", instance="a", worker="w2"}
        values: 0x72
    alert_rule_test:
      - { alertname: CbpirWrongSum, eval_time: 1m }
      - alertname: CbpirWrongSum
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, job: cbpir, instance: a, worker: w1 }
            exp_annotations:
              summary: w1 has returned a wrong sum in the last hour.
      - { alertname: CbpirWrongSum, eval_time: 65m }
      - { alertname: CbpirWorkerDistrusted, eval_time: 6m }
      - alertname: CbpirWorkerDistrusted
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a, worker: w1 }
            exp_annotations:
              summary: w1 stays out of use after a wrong sum.
      - { alertname: CbpirWorkerDistrusted, eval_time: 12m }

  - name: checks stop on one coordinator, go on on another, and a third has nothing to check
    interval: 1m
    input_series:
      - series: cbpir_checks_total{job="cbpir", instance="a"}
        values: 0 60x80
      - series: cbpir_snapshot{job="cbpir", instance="a"}
        values: 1x81
      - series: cbpir_checks_total{job="cbpir", instance="b"}
        values: 0+60x81
      - series: cbpir_snapshot{job="cbpir", instance="b"}
        values: 1x81
      - series: cbpir_checks_total{job="cbpir", instance="c"}
        values: 0x81
      - series: cbpir_snapshot{job="cbpir", instance="c"}
        values: 0x81
    alert_rule_test:
      - { alertname: CbpirChecksStopped, eval_time: 70m }
      - alertname: CbpirChecksStopped
        eval_time: 80m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a }
            exp_annotations:
              summary: a has checked no sum for an hour, so a wrong worker would go unnoticed.

  - name: an update will not load, and the store is away for long or briefly
    interval: 1m
    input_series:
      - series: cbpir_update_stuck{job="cbpir", instance="a", database="prices"}
        values: 1x6
      - series: cbpir_update_stuck{job="cbpir", instance="a"}
        values: 0x6
      - series: cbpir_faults{job="cbpir", instance="a"}
        values: 1x6
      - series: cbpir_faults{job="cbpir", instance="b"}
        values: 1 1 0x4
    alert_rule_test:
      - { alertname: CbpirUpdateStuck, eval_time: 4m }
      - alertname: CbpirUpdateStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a, database: prices }
            exp_annotations:
              summary: The newest snapshot of prices will not load.
      - { alertname: CbpirFault, eval_time: 4m }
      - alertname: CbpirFault
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a }
            exp_annotations:
              summary: a cannot read the store, or has found damage. `cbpir status` says which.

  - name: one coordinator stays behind, and another trails frequent updates
    interval: 1m
    input_series:
      - series: cbpir_snapshot{job="cbpir", instance="a", database="prices"}
        values: 5x20
      - series: cbpir_snapshot{job="cbpir", instance="b", database="prices"}
        values: 5+60x20
      - series: cbpir_snapshot{job="cbpir", instance="c", database="prices"}
        values: 1+60x20
      - series: cbpir_snapshot{job="cbpir", instance="b"}
        values: 1x20
    alert_rule_test:
      - { alertname: CbpirCoordinatorBehind, eval_time: 15m }
      - alertname: CbpirCoordinatorBehind
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a, database: prices }
            exp_annotations:
              summary: a serves an older snapshot of prices than the cluster has served.

  - name: a snapshot gets over a week old
    interval: 1m
    input_series:
      - series: cbpir_snapshot_age_seconds{job="cbpir", instance="a", database="prices"}
        values: 604740+60x2
      - series: cbpir_snapshot_age_seconds{job="cbpir", instance="a"}
        values: 0+60x2
    alert_rule_test:
      - { alertname: CbpirSnapshotOld, eval_time: 1m }
      - alertname: CbpirSnapshotOld
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: info, job: cbpir, instance: a, database: prices }
            exp_annotations:
              summary: The served snapshot of prices is 7d 0h 1m 0s old.

  - name: a signature is not renewed
    interval: 1m
    input_series:
      - series: cbpir_signature_seconds_left{job="cbpir", instance="a", database="revoked"}
        values: 3660-60x2
    alert_rule_test:
      - { alertname: CbpirSignatureExpiring, eval_time: 1m }
      - alertname: CbpirSignatureExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, job: cbpir, instance: a, database: revoked }
            exp_annotations:
              summary: The signature of revoked has 59m 0s left.
