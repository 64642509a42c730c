apiVersion: 1
providers:
  - name: softgauge
    folder: softgauge
    type: file
    options:
      path: /etc/grafana/dashboards
