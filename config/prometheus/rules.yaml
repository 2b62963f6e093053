# Alert rules for ksketch's workers. docs/prometheus.md explains them.
# Scrape each ksketch job's workers as one Prometheus job whose name starts with "ksketch".
groups:
  - name: ksketch
    rules:
      - alert: KsketchNoWorker
        expr: max by (job) (up{job=~"ksketch.*"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Nothing of {{ $labels.job }} answers. Input waits in its topic.

      # With service discovery, a worker that is gone is not down: it has no series at all.
      - alert: KsketchWorkersGone
        expr: count by (job) (max_over_time(ksketch_partitions[1h])) unless count by (job) (up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} had workers within the hour, and now has none."

      - alert: KsketchWorkerDown
        expr: up{job=~"ksketch.*"} == 0 and on (job) max by (job) (up) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. The other workers have its partitions."

      - alert: KsketchStalled
        expr: ksketch_lag_offsets > 100 and increase(ksketch_commits_total[5m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.stage }} stage of {{ $labels.instance }} has records to read, and commits nothing.

      # The smallest lag of each 10 minutes is compared, since lag rises and falls with every commit.
      - alert: KsketchFallingBehind
        expr: |
          min_over_time((sum by (job, stage) (ksketch_lag_offsets))[10m:1m])
            > 10000 + min_over_time((sum by (job, stage) (ksketch_lag_offsets))[10m:1m] offset 10m)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The lag of the {{ $labels.stage }} stage keeps growing. Add workers.

      - alert: KsketchCommitsFailing
        expr: increase(ksketch_failed_commits_total[5m]) > increase(ksketch_commits_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most commits of the {{ $labels.stage }} stage of {{ $labels.instance }} fail. Its log says why.

      - alert: KsketchRestoringSlowly
        expr: ksketch_restoring == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.stage }} stage of {{ $labels.instance }} is still taking on its partitions.

      # A backfill's watermark is old too, but it moves.
      - alert: KsketchWindowsNotClosing
        expr: |
          min by (job) (ksketch_watermark_seconds) <= min by (job) (ksketch_watermark_seconds offset 10m)
            and on (job) sum by (job) (increase(ksketch_records_total{outcome="summarised"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Records arrive, but the watermark stands still. `ksketch status` names the partition that holds it.

      # A worker often finds the gap as it starts, so that its counter is never seen at 0.
      - alert: KsketchInputLost
        expr: |
          increase(ksketch_skipped_offsets_total[1h]) > 0
            or (ksketch_skipped_offsets_total > 0 unless ksketch_skipped_offsets_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: Retention deleted input before {{ $labels.job }} read it. Raise it, or add workers.

      - alert: KsketchDeadLetters
        expr: |
          sum by (job) (rate(ksketch_records_total{outcome="dead_lettered"}[5m]))
            > 0.01 * sum by (job) (rate(ksketch_records_read_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the records cannot be read. `ksketch dead-letters` says why.

      - alert: KsketchOverflowing
        expr: sum by (job) (increase(ksketch_overflowed_partials_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Groups go to the overflow summary. Raise max_groups or limits.merge_memory, or group by less.

      - alert: KsketchClosingEarly
        expr: sum by (job) (increase(ksketch_summaries_total{kind="closed_early"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Windows close early to save memory. Raise limits.merge_memory, or add workers.
