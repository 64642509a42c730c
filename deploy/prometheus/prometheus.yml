# Scrapes services that were secured with ../secure.toml. Paths are relative to this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: softgauge  # the alerts and dashboards look for this name
    scheme: https
    tls_config:
      ca_file: softgauge-ca.crt  # your authority, or all the services' self-signed certificates
    static_configs:
      # Listed rather than discovered, so that a service that disappears raises an alert.
      - targets: ["softgauge-plc1:8000"]
    # With `protect_reads`:
    # authorization:
    #   credentials_file: softgauge-token
