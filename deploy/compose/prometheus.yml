# For docker-compose.yml. A site starts from ../prometheus/prometheus.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: softgauge
    static_configs:
      - targets: ["softgauge:8000"]
