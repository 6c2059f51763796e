apiVersion: 1

providers:
  - name: coflow
    type: file
    options:
      path: /etc/grafana/dashboards
