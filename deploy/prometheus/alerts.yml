# Alerts on a cbpir cluster. docs/operations.md says what to do about each fault.
#
# critical: lookups fail, or some have got wrong answers.
# warning:  lookups work, with less to spare or from older data.
# info:     perhaps as it should be.
#
# The unnamed database has no label `database`.

groups:
  - name: cbpir-lookups
    rules:
      - alert: CbpirNoCoordinator
        # Only coordinators export the number of workers.
        expr: count by (job) (up{job=~"cbpir.*"}) unless on (job) cbpir_workers
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No coordinator of {{ $labels.job }} answers.

      - alert: CbpirNothingServed
        expr: cbpir_snapshot == 0
        # A start may take this long to load a large database.
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} has no snapshot of {{ or $labels.database "the unnamed database" }} to serve.'

      - alert: CbpirBlocksMissing
        expr: cbpir_missing_blocks > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value }} blocks of {{ or $labels.database "the unnamed database" }} are on no live worker, so its lookups fail.'

      - alert: CbpirLookupsFailing
        expr: |
          sum without (scheme) (rate(cbpir_failed_lookups_total[5m]))
            / sum without (scheme) (rate(cbpir_failed_lookups_total[5m]) + rate(cbpir_lookups_total[5m]))
            > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Workers fail {{ $value | humanizePercentage }} of the admitted lookups in {{ or $labels.database "the unnamed database" }}.'

      - alert: CbpirLookupsRefused
        # One greedy client is enough for this, and a refused client tries again.
        expr: |
          sum without (route, status) (rate(cbpir_requests_total{route=~".*/v1/(retrieve|sessions)", status=~"429|5.."}[5m]))
            / sum without (route, status) (rate(cbpir_requests_total{route=~".*/v1/(retrieve|sessions)"}[5m]))
            > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $value | humanizePercentage }} of new retrievals."

      - alert: CbpirConnectionsShed
        expr: rate(cbpir_shed_connections_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps closing connections to stay within its limit."

  - name: cbpir-servers
    rules:
      - alert: CbpirServerUnscraped
        expr: up{job=~"cbpir.*"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down, or refuses Prometheus's token."

      - alert: CbpirWorkerDown
        expr: cbpir_worker_down == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets no answer from the worker {{ $labels.worker }}."

      - alert: CbpirBlocksShortOfReplicas
        expr: cbpir_short_blocks > 0
        # Other workers take a lost one's blocks by themselves, if they have room.
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} blocks of {{ or $labels.database "the unnamed database" }} are short of replicas.'

      - alert: CbpirWorkerDeclinesBlocks
        # A worker tries a declined block again every 30 seconds, and does not count it meanwhile.
        expr: max_over_time(cbpir_worker_declined_blocks[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.worker }} cannot load {{ $value }} blocks, which are damaged or do not fit."

      - alert: CbpirWrongSum
        # It stays on after the worker is trusted again, since its memory may be failing.
        expr: increase(cbpir_worker_wrong_sums_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.worker }} has returned a wrong sum in the last hour."

      - alert: CbpirWorkerDistrusted
        expr: cbpir_worker_distrusted == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.worker }} stays out of use after a wrong sum."

      - alert: CbpirChecksStopped
        # Remove this rule if coordinator.check_share is 0.
        expr: increase(cbpir_checks_total[1h]) == 0 and on (job, instance) cbpir_snapshot > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has checked no sum for an hour, so a wrong worker would go unnoticed."

  - name: cbpir-data
    rules:
      - alert: CbpirUpdateStuck
        expr: cbpir_update_stuck == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The newest snapshot of {{ or $labels.database "the unnamed database" }} will not load.'

      - alert: CbpirFault
        expr: cbpir_faults > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot read the store, or has found damage. `cbpir status` says which."

      - alert: CbpirCoordinatorBehind
        # Against an earlier time, since updates may come faster than scrapes.
        expr: |
          (cbpir_snapshot > 0) < on (job, database) group_left ()
            max by (job, database) (cbpir_snapshot offset 10m)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} serves an older snapshot of {{ or $labels.database "the unnamed database" }} than the cluster has served.'

      - alert: CbpirSignatureExpiring
        # Set the time to a little less than what a signature has left when you renew it.
        expr: cbpir_signature_seconds_left < 3600
        labels: { severity: warning }
        annotations:
          summary: 'The signature of {{ or $labels.database "the unnamed database" }} has {{ $value | humanizeDuration }} left.'

      - alert: CbpirSnapshotOld
        # Set the time to a little more than that between your updates.
        expr: cbpir_snapshot_age_seconds > 7 * 24 * 3600
        labels: { severity: info }
        annotations:
          summary: 'The served snapshot of {{ or $labels.database "the unnamed database" }} is {{ $value | humanizeDuration }} old.'
