# Counters are per process, so they are summed. Every scheduler reports the same
# fleet-wide gauges, so those take max. Fit the thresholds to your schedules.
groups:
  - name: freshet
    rules:
      - alert: FreshetNoScheduler
        expr: absent(freshet_workers)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No scheduler reports. Nothing starts syncs or accepts webhooks, and the other alerts are blind."

      - alert: FreshetNoWorkers
        expr: max(freshet_workers) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No worker is running, so nothing is loaded."

      - alert: FreshetDependencyDown
        expr: min by (dependency) (freshet_dependency_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Freshet cannot reach {{ $labels.dependency }}. Work resumes when it is back."

      - alert: FreshetRunsIncomplete
        expr: |
          sum by (source) (increase(freshet_runs_total{status="incomplete"}[30m])) > 0
          unless sum by (source) (increase(freshet_runs_total{status="complete"}[30m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Runs of {{ $labels.source }} end incomplete. freshet status names the cause."

      - alert: FreshetSourceNotSynced
        expr: time() - max by (source) (freshet_last_complete_run_timestamp_seconds) > 26 * 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} has had no complete run for over a day."

      - alert: FreshetDataStale
        expr: max by (source, entity) (freshet_oldest_staleness_seconds) > 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Fields of {{ $labels.source }}.{{ $labels.entity }} are over an hour past their TTL."

      - alert: FreshetInvalidationsWaiting
        expr: max by (source) (freshet_oldest_invalidation_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An invalidation of {{ $labels.source }} has waited for over five minutes."

      - alert: FreshetSourceErrors
        expr: |
          sum by (source) (rate(freshet_requests_total{status=~"5..|error"}[10m]))
          / sum by (source) (rate(freshet_requests_total[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the requests to {{ $labels.source }} fail."

      - alert: FreshetCredentialsRefused
        expr: |
          sum by (source) (rate(freshet_requests_total{status="401"}[15m]))
          / sum by (source) (rate(freshet_requests_total[15m])) > 0.5
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} refuses its credentials."

      - alert: FreshetRefsFailing
        expr: max by (source, entity) (freshet_failing_refs) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Refs of {{ $labels.source }}.{{ $labels.entity }} keep failing. The dashboard lists their errors."

      - alert: FreshetMirrorInDoubt
        expr: max by (source, entity, kind) (freshet_doubts) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }}.{{ $labels.entity }} may not equal its source ({{ $labels.kind }}). freshet status says what settles it."

      - alert: FreshetMirrorWrong
        expr: max by (source, entity) (freshet_verify_differences{verdict="wrong"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Records of {{ $labels.source }}.{{ $labels.entity }} differ from the source, and no sync will mend them. freshet verify names the cause."

      - alert: FreshetQueuePaused
        expr: max by (queue) (freshet_queue_paused) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The queue {{ $labels.queue }} is paused. Resume it at /queues/."

      - alert: FreshetOutboxStuck
        expr: max by (source) (freshet_outbox_oldest_age_seconds) > 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A local edit of {{ $labels.source }} has not been pushed. See freshet outbox list."

      - alert: FreshetOutboxConflicts
        expr: max by (source) (freshet_outbox_conflicts) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Local edits of {{ $labels.source }} wait for freshet outbox resolve."

      - alert: FreshetReplicationLagging
        expr: max by (source) (freshet_replication_lag_seconds) > 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Changes of {{ $labels.source }} have not been exchanged for a quarter of an hour. freshet status names the cause."
