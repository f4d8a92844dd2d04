global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: wakurouter # the alerts and the dashboard go by this name
    authorization:
      credentials_file: /run/secrets/http-token
    static_configs:
      - targets: ["a:8645", "b:8645", "c:8645"]
