# What AgentOps cannot report itself, because the part that would is the one that is down.
# Rules on cost, quality and failing jobs are in its admin.
groups:
  - name: agentops
    rules:
      - alert: AgentOpsApiDown
        expr: absent(up{job="agentops-api"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No API process has answered a scrape for 2 minutes.

      - alert: AgentOpsDatabaseDown
        expr: max(database_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The API cannot reach PostgreSQL, so no job is taken and no alert is sent.

      - alert: AgentOpsNoWorker
        expr: max(workers_alive) == 0 and sum(max by (lane) (queue_depth)) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Jobs are queued and no worker is alive.

      - alert: AgentOpsQueueSlow
        expr: max(queue_oldest_age_seconds{lane="default"}) > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A job has been queued for {{ $value | humanizeDuration }}. Add workers or slots.

      - alert: AgentOpsOutboxStuck
        expr: max(outbox_oldest_age_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            A message has waited {{ $value | humanizeDuration }}.
            The scheduler or the receiving service is down.

      - alert: AgentOpsServerErrors
        expr: >-
          sum(rate(http_requests_total{job="agentops-api", status_code=~"5.."}[5m]))
          / sum(rate(http_requests_total{job="agentops-api"}[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The API answers {{ $value | humanizePercentage }} of requests with an error.
