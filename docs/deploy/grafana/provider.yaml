apiVersion: 1
providers:
  - {name: wakurouter, type: file, options: {path: /etc/grafana/dashboards}}
