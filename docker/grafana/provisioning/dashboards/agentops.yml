apiVersion: 1
providers:
  - name: AgentOps
    type: file
    options:
      path: /etc/grafana/dashboards
