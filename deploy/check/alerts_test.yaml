rule_files: [../monitoring/alerts.yaml]

tests:
  - name: a healthy fleet raises nothing
    interval: 1m
    input_series:
      - {series: 'freshet_workers', values: 2x90}
      - {series: 'freshet_dependency_up{dependency="redis"}', values: 1x90}
      - {series: 'freshet_runs_total{source="shop",status="complete"}', values: 0+1x90}
      - {series: 'freshet_runs_total{source="shop",status="incomplete"}', values: 0x60 1x30}
      - {series: 'freshet_requests_total{source="shop",status="200"}', values: 0+100x90}
      - {series: 'freshet_requests_total{source="shop",status="500"}', values: 0+1x90}
      - {series: 'freshet_requests_total{source="shop",status="401"}', values: 0+1x90}
      - {series: 'freshet_last_complete_run_timestamp_seconds{source="shop"}', values: 0+60x90}
      - {series: 'freshet_oldest_staleness_seconds{source="shop",entity="users"}', values: 300x90}
      - {series: 'freshet_oldest_invalidation_seconds{source="shop"}', values: 1x90}
      - {series: 'freshet_failing_refs{source="shop",entity="users"}', values: 0x60 1x30}
      - {series: 'freshet_doubts{source="shop",entity="users",kind="deletions"}', values: 0x70 1x20}
      - {series: 'freshet_verify_differences{source="shop",entity="users",verdict="wrong"}', values: 0x90}
      - {series: 'freshet_verify_differences{source="shop",entity="users",verdict="behind"}', values: 7x90}
      - {series: 'freshet_queue_paused{queue="q"}', values: 0x90}
      - {series: 'freshet_outbox_oldest_age_seconds{source="shop"}', values: 5x90}
      - {series: 'freshet_outbox_conflicts{source="shop"}', values: 0x90}
      - {series: 'freshet_replication_lag_seconds{source="shop",site="a"}', values: 60x90}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 85m, exp_samples: []}

  - name: each fault raises its alert, once for two schedulers
    interval: 1m
    input_series:
      - {series: 'freshet_workers', values: 0x90}
      - {series: 'freshet_dependency_up{dependency="redis",pod="a"}', values: 0x90}
      - {series: 'freshet_dependency_up{dependency="redis",pod="b"}', values: 0x90}
      - {series: 'freshet_runs_total{source="shop",status="incomplete"}', values: 0+1x90}
      - {series: 'freshet_requests_total{source="shop",status="error"}', values: 0+10x90}
      - {series: 'freshet_requests_total{source="shop",status="401"}', values: 0+20x90}
      - {series: 'freshet_last_complete_run_timestamp_seconds{source="shop"}', values: -100000x90}
      - {series: 'freshet_oldest_staleness_seconds{source="shop",entity="users",pod="a"}', values: 4000x90}
      - {series: 'freshet_oldest_staleness_seconds{source="shop",entity="users",pod="b"}', values: 4000x90}
      - {series: 'freshet_oldest_invalidation_seconds{source="shop"}', values: 400x90}
      - {series: 'freshet_failing_refs{source="shop",entity="users"}', values: 1x90}
      - {series: 'freshet_doubts{source="shop",entity="users",kind="deletions",pod="a"}', values: 1x90}
      - {series: 'freshet_doubts{source="shop",entity="users",kind="deletions",pod="b"}', values: 1x90}
      - {series: 'freshet_verify_differences{source="shop",entity="users",verdict="wrong",pod="a"}', values: 2x90}
      - {series: 'freshet_verify_differences{source="shop",entity="users",verdict="wrong",pod="b"}', values: 2x90}
      - {series: 'freshet_queue_paused{queue="q"}', values: 1x90}
      - {series: 'freshet_outbox_oldest_age_seconds{source="shop"}', values: 1000x90}
      - {series: 'freshet_outbox_conflicts{source="shop"}', values: 1x90}
      - {series: 'freshet_replication_lag_seconds{source="shop",site="a"}', values: 1000x90}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 85m
        exp_samples:
          - {labels: '{alertname="FreshetNoWorkers"}', value: 1}
          - {labels: '{alertname="FreshetDependencyDown"}', value: 1}
          - {labels: '{alertname="FreshetRunsIncomplete"}', value: 1}
          - {labels: '{alertname="FreshetSourceNotSynced"}', value: 1}
          - {labels: '{alertname="FreshetDataStale"}', value: 1}
          - {labels: '{alertname="FreshetInvalidationsWaiting"}', value: 1}
          - {labels: '{alertname="FreshetSourceErrors"}', value: 1}
          - {labels: '{alertname="FreshetCredentialsRefused"}', value: 1}
          - {labels: '{alertname="FreshetRefsFailing"}', value: 1}
          - {labels: '{alertname="FreshetMirrorInDoubt"}', value: 1}
          - {labels: '{alertname="FreshetMirrorWrong"}', value: 1}
          - {labels: '{alertname="FreshetQueuePaused"}', value: 1}
          - {labels: '{alertname="FreshetOutboxStuck"}', value: 1}
          - {labels: '{alertname="FreshetOutboxConflicts"}', value: 1}
          - {labels: '{alertname="FreshetReplicationLagging"}', value: 1}

  - name: silence raises an alert
    interval: 1m
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="FreshetNoScheduler"}', value: 1}
