# Three nodes that share PostgreSQL, with Prometheus and Grafana. Run ./prepare once, which writes .env.
x-settings: &settings
  WAKUROUTER_PEER: ${PEERS:-} # all three, since a node passes over its own id
  WAKUROUTER_STORE: postgres://waku@postgres:5432/waku?sslmode=disable
  PGPASSWORD: ${POSTGRES_PASSWORD:?run ./prepare first}
  WAKUROUTER_RETENTION_AGE: 30d
  WAKUROUTER_RETENTION_SIZE: 10GB
  WAKUROUTER_HTTP_TOKEN_FILE: /run/secrets/http-token
  WAKUROUTER_LOG_FORMAT: json

x-node: &node
  image: wakurouter
  build: {context: ../.., dockerfile: docs/deploy/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 35s # above shutdown-timeout
  read_only: true
  cap_drop: [ALL]
  ulimits: {nofile: 65536} # a file for each peer
  secrets: [http-token]
  depends_on:
    postgres: {condition: service_healthy}

services:
  a:
    <<: *node
    environment:
      <<: *settings
      WAKUROUTER_ANNOUNCE: /dns4/${PUBLIC_HOST:-localhost}/tcp/60001,/dns4/${PUBLIC_HOST:-localhost}/tcp/8001/ws
    ports: ["60001:60000", "8001:8000", "127.0.0.1:8651:8645"]
    volumes: ["a:/data"]
  b:
    <<: *node
    environment:
      <<: *settings
      WAKUROUTER_ANNOUNCE: /dns4/${PUBLIC_HOST:-localhost}/tcp/60002,/dns4/${PUBLIC_HOST:-localhost}/tcp/8002/ws
    ports: ["60002:60000", "8002:8000", "127.0.0.1:8652:8645"]
    volumes: ["b:/data"]
  c:
    <<: *node
    environment:
      <<: *settings
      WAKUROUTER_ANNOUNCE: /dns4/${PUBLIC_HOST:-localhost}/tcp/60003,/dns4/${PUBLIC_HOST:-localhost}/tcp/8003/ws
    ports: ["60003:60000", "8003:8000", "127.0.0.1:8653:8645"]
    volumes: ["c:/data"]

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: waku
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run ./prepare first}
    healthcheck:
      # By TCP, since the server that first sets the database up answers on the socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=waku]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    secrets: [http-token]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run ./prepare first}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/wakurouter.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/wakurouter.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/wakurouter.json:ro

secrets:
  http-token: {file: ./secrets/http-token}

volumes: {a: {}, b: {}, c: {}, postgres: {}, prometheus: {}}
