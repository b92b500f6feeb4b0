rule_files: [../../../docker/alerts.yml]
tests:
  - name: a healthy stack is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="agentops-api"}', values: 1x20}
      - {series: database_up, values: 1x20}
      - {series: workers_alive, values: 1x20}
      - {series: 'queue_depth{lane="default"}', values: 5x20}
      - {series: 'queue_oldest_age_seconds{lane="backlog"}', values: 5000x20}
      - {series: outbox_oldest_age_seconds, values: 3x20}
      - {series: 'http_requests_total{job="agentops-api", status_code="200"}', values: 0+100x20}
      - {series: 'http_requests_total{job="agentops-api", status_code="500"}', values: 0+1x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 15m, exp_samples: []}

  - name: every rule can fire
    interval: 1m
    input_series:
      - {series: 'up{job="agentops-api"}', values: 0x20}
      - {series: database_up, values: 0x20}
      - {series: workers_alive, values: 0x20}
      - {series: 'queue_depth{lane="default"}', values: 5x20}
      - {series: 'queue_oldest_age_seconds{lane="default"}', values: 5000x20}
      - {series: outbox_oldest_age_seconds, values: 5000x20}
      - {series: 'http_requests_total{job="agentops-api", status_code="500"}', values: 0+1x20}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 6}]
