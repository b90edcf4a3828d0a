# Alert rules for replfs. They expect the scrape job to be named replfs, and work with any token.
groups:
  - name: replfs
    rules:
      - alert: ReplfsDown
        expr: up{job="replfs"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer. Start it and read its log.
      - alert: ReplfsCannotWrite
        expr: replfs_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Writes to the store fail. Free disk space or check the disk.
      - alert: ReplfsDamage
        expr: increase(replfs_batches_damaged_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: Stored data was damaged. Run 'replfs verify --repair' and check the disk.
      - alert: ReplfsPeerLost
        expr: replfs_peers{state="terminated"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A member is down or out of reach. 'replfs peers' names it.
      - alert: ReplfsReplicaBehind
        expr: min_over_time(replfs_max_log_lag_records[10m]) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A replica stays far behind. 'replfs status' names it.
      - alert: ReplfsHoles
        expr: replfs_max_log_holes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Records are missing and no peer has supplied them. Start the other replicas.
      - alert: ReplfsFork
        expr: replfs_max_log_branches > 1
        labels: {severity: warning}
        annotations:
          summary: Two holders of a log's key have written. See 'replfs graph', then merge.
      - alert: ReplfsQuorumTimeouts
        expr: increase(replfs_quorum_timeouts_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Too few replicas confirmed writes in time. Check them and the network.
      - alert: ReplfsSlowCommits
        expr: histogram_quantile(0.99, rate(replfs_commit_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One commit in a hundred takes over half a second. Check disks and links.
      - alert: ReplfsQueueBacklog
        expr: replfs_max_queue_ready_messages > 10000
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Messages pile up in a queue. Check its consumer.
      - alert: ReplfsDeadMessages
        expr: replfs_max_queue_dead_messages > 0
        labels: {severity: warning}
        annotations:
          summary: Messages ran out of attempts. They wait in the queue's dead/ folder.
