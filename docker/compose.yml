# Settings come from docker/.env: see docs/guide/deployment.md.
name: agentops

x-agentops: &agentops
  image: agentops
  init: true
  restart: unless-stopped
  # Longer than a drain, so that running jobs are handed on.
  stop_grace_period: 70s
  env_file: .env
  environment:
    DATABASE_URL: postgresql://agentops:${POSTGRES_PASSWORD:?set it in docker/.env}@postgres/agentops
    REDIS_URL: redis://valkey
    AGENTOPS_SECRET_KEY: ${AGENTOPS_SECRET_KEY:?set it in docker/.env}
    AGENTOPS_PUBLIC_URL: ${AGENTOPS_PUBLIC_URL:-http://127.0.0.1:8000}
    # A proxy on the host reaches the API from Docker's gateway, whose address is in one of these.
    FORWARDED_ALLOW_IPS: "${FORWARDED_ALLOW_IPS:-127.0.0.0/8,172.16.0.0/12,192.168.0.0/16}"
    # For Prometheus. No metrics port is published.
    AGENTOPS_METRICS_HOST: 0.0.0.0
  networks: [internal, outside]

services:
  api:
    <<: *agentops
    # Here alone: two builds of one tag can collide.
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [serve, --host, 0.0.0.0, --no-worker]
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      postgres: {condition: service_healthy}
      valkey: {condition: service_healthy}

  worker:
    <<: *agentops
    pull_policy: never
    command: [worker, --slots, "50"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as u; u.urlopen('http://127.0.0.1:8002/metrics', timeout=7)
    depends_on:
      # The API migrates the database.
      api: {condition: service_healthy}

  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_USER: agentops
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in docker/.env}
    volumes: [postgres:/var/lib/postgresql]
    shm_size: 256mb
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, agentops]
      interval: 3s
      retries: 20
    networks: [internal]

  valkey:
    image: valkey/valkey:9
    restart: unless-stopped
    # Its contents are rebuilt from the database.
    command: [valkey-server, --save, ""]
    healthcheck:
      test: [CMD, valkey-cli, ping]
      interval: 3s
    networks: [internal]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    networks: [internal]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in docker/.env}
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    networks: [internal, outside]

networks:
  internal: {internal: true}
  outside: {}

volumes:
  postgres: {}
  prometheus: {}
  grafana: {}
