global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

# Compose gives a service's name one address for each container, so scaling needs no change here.
scrape_configs:
  - job_name: agentops-api
    dns_sd_configs:
      - names: [api]
        type: A
        port: 8001
        refresh_interval: 10s

  - job_name: agentops-worker
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 8002
        refresh_interval: 10s
