# A simulated reactor, softgauge reading it, Prometheus and Grafana: docker compose up --build --wait
# Nothing here is encrypted, so every port is on loopback. For a plant, see docs/runbook.md.
name: softgauge

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # unlike the default, it rotates

x-softgauge: &softgauge
  <<: *confined
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]

x-patience: &patience
  interval: 10s
  timeout: 5s
  retries: 3
  start_period: 2m

services:
  plant:
    <<: *softgauge
    command: [simulate, cstr, --serve, --host, 0.0.0.0, --modbus-port, "5020", --opcua-port, "4841"]
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 4841), 4).close()"]

  softgauge:
    <<: *softgauge
    depends_on:
      plant: {condition: service_healthy}
    ports:
      - 127.0.0.1:8000:8000
      - 127.0.0.1:4840:4840
    volumes:
      - ./deploy/compose/softgauge.toml:/etc/softgauge/softgauge.toml:ro
      - state:/var/lib/softgauge
    stop_grace_period: 1m  # to mark the PLC's quality tags bad and save every sensor
    healthcheck:
      <<: *patience
      # Not urllib, which would follow a proxy that Docker has put into the environment.
      test:
        - CMD
        - python
        - -c
        - >-
          import http.client, sys; client = http.client.HTTPConnection('127.0.0.1', 8000, timeout=4);
          client.request('GET', '/readyz'); sys.exit(client.getresponse().status != 200)

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    read_only: true
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --storage.tsdb.retention.size=2GB
      - --web.listen-address=0.0.0.0:9090
    depends_on:
      softgauge: {condition: service_started}
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - metrics:/prometheus
    healthcheck:
      <<: *patience
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    <<: *confined
    image: grafana/grafana:13.2.3
    environment:
      # Anybody on this machine may look; there is no account, so no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
    depends_on:
      prometheus: {condition: service_healthy}
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      <<: *patience
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  state:
  metrics:
