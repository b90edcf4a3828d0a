# promtool test rules replfs.rules.test.yml
# All is well for five minutes, then everything goes wrong.
rule_files: [replfs.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="replfs"}', values: 1x5 0x60}
      - {series: 'replfs_store_writable', values: 1x5 0x60}
      - {series: 'replfs_batches_damaged_total', values: 0x5 1x60}
      - {series: 'replfs_peers{state="terminated"}', values: 0x5 1x60}
      - {series: 'replfs_max_log_lag_records', values: 3x5 5000x60}
      - {series: 'replfs_max_log_holes', values: 0 1 0x3 1x60}
      - {series: 'replfs_max_log_branches', values: 1x5 2x60}
      - {series: 'replfs_quorum_timeouts_total', values: 0x5 1+1x60}
      - {series: 'replfs_commit_duration_seconds_bucket{le="0.01"}', values: 0+9x5 45x60}
      - {series: 'replfs_commit_duration_seconds_bucket{le="1"}', values: 0+9x66}
      - {series: 'replfs_commit_duration_seconds_bucket{le="+Inf"}', values: 0+9x66}
      - {series: 'replfs_max_queue_ready_messages', values: 9x5 20000x60}
      - {series: 'replfs_max_queue_dead_messages', values: 0x5 1x60}
    promql_expr_test:
      - {eval_time: 5m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 50m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="ReplfsDown"}', value: 1}
          - {labels: '{alertname="ReplfsCannotWrite"}', value: 1}
          - {labels: '{alertname="ReplfsDamage"}', value: 1}
          - {labels: '{alertname="ReplfsPeerLost"}', value: 1}
          - {labels: '{alertname="ReplfsReplicaBehind"}', value: 1}
          - {labels: '{alertname="ReplfsHoles"}', value: 1}
          - {labels: '{alertname="ReplfsFork"}', value: 1}
          - {labels: '{alertname="ReplfsQuorumTimeouts"}', value: 1}
          - {labels: '{alertname="ReplfsSlowCommits"}', value: 1}
          - {labels: '{alertname="ReplfsQueueBacklog"}', value: 1}
          - {labels: '{alertname="ReplfsDeadMessages"}', value: 1}
