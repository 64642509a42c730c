# For `promtool test rules`. A value stands for a minute, and `1x4` for five of them.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a bad sensor, but not a standstill, not even of a namesake elsewhere
    interval: 1m
    input_series:
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r1"}', values: 2x4 0x9 2x5}
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r2"}', values: 0x20}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r2",rule="shut_down"}', values: 1x20}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="b",sensor="r1",rule="shut_down"}', values: 1x20}
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r3"}', values: 1x20}
    alert_rule_test:
      - {alertname: SoftgaugeSensorBad, eval_time: 5m, exp_alerts: []}
      - alertname: SoftgaugeSensorBad
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: critical, sensor: r1}
            exp_annotations: {summary: "r1 publishes no estimates"}
      - {alertname: SoftgaugeSensorBad, eval_time: 15m, exp_alerts: []}

  - name: lasting doubt, but not a warm-up, a mismatch or a bad sensor
    interval: 1m
    input_series:
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r1"}', values: 1x40}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="input_held"}', values: 1x40}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="warming_up"}', values: 1x40}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="model_mismatch"}', values: 1x40}
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r2"}', values: 0x40}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r2",rule="input_lost"}', values: 1x40}
    alert_rule_test:
      - {alertname: SoftgaugeSensorUncertain, eval_time: 29m, exp_alerts: []}
      - alertname: SoftgaugeSensorUncertain
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, rule: input_held}
            exp_annotations: {summary: "r1 has long been uncertain: input_held"}

  - name: quality that flickers, but not one outage
    interval: 1m
    input_series:
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r1"}', values: 2 1 2 1 2 1 2 1 2 1 2x40}
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r2"}', values: 2 1 0 0 1 2x40}
    alert_rule_test:
      - {alertname: SoftgaugeSensorUnsteady, eval_time: 9m, exp_alerts: []}
      - alertname: SoftgaugeSensorUnsteady
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1}
            exp_annotations: {summary: "The quality of r1 keeps changing"}
      - {alertname: SoftgaugeSensorUnsteady, eval_time: 35m, exp_alerts: []}

  - name: a divergence that one scrape saw
    interval: 1m
    input_series:
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="diverged"}', values: _x5 1 stale}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r2",rule="warming_up"}', values: 1x40}
    alert_rule_test:
      - alertname: SoftgaugeSensorDiverged
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, rule: diverged}
            exp_annotations: {summary: "r1 diverged and started afresh"}
      - {alertname: SoftgaugeSensorDiverged, eval_time: 36m, exp_alerts: []}

  - name: a mismatch that comes and goes, but not a passing one
    interval: 1m
    input_series:
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r1"}', values: 1x80}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="model_mismatch"}', values: _x30 1x8 stale 1x8 stale 1x8 stale 1x8 stale 1x8 stale}
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r2"}', values: 1x80}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r2",rule="model_mismatch"}', values: _x30 1x12 stale}
    alert_rule_test:
      - {alertname: SoftgaugeModelMismatch, eval_time: 50m, exp_alerts: []}
      - alertname: SoftgaugeModelMismatch
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1}
            exp_annotations: {summary: "The model of r1 does not fit its measurements"}

  - name: an implausible value and a contradiction, each with one alert
    interval: 1m
    input_series:
      - {series: 'softgauge_sensor_quality{job="softgauge",instance="a",sensor="r1"}', values: 1x40}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="implausible"}', values: 1x40}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r1",rule="lab_mismatch"}', values: 1x40}
    alert_rule_test:
      - {alertname: SoftgaugeImplausible, eval_time: 4m, exp_alerts: []}
      - alertname: SoftgaugeImplausible
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, rule: implausible}
            exp_annotations: {summary: "r1 has learned or estimated an implausible value"}
      - {alertname: SoftgaugeLabMismatch, eval_time: 0m, exp_alerts: []}
      - alertname: SoftgaugeLabMismatch
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, rule: lab_mismatch}
            exp_annotations: {summary: "The laboratory contradicts r1"}
      - {alertname: SoftgaugeSensorUncertain, eval_time: 35m, exp_alerts: []}

  - name: a control-chart signal, until a sample ends it
    interval: 1m
    input_series:
      - {series: 'softgauge_lab_control_signals{job="softgauge",instance="a",sensor="r1",variable="c_a"}', values: 0x4 2x4 0x4}
    alert_rule_test:
      - {alertname: SoftgaugeLabControlChart, eval_time: 4m, exp_alerts: []}
      - alertname: SoftgaugeLabControlChart
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, variable: c_a}
            exp_annotations: {summary: "The latest samples of c_a break a control-chart rule of r1"}
      - {alertname: SoftgaugeLabControlChart, eval_time: 10m, exp_alerts: []}

  - name: a band that misses too many samples, but not of a few
    interval: 1m
    input_series:
      - {series: 'softgauge_lab_samples{job="softgauge",instance="a",sensor="r1",variable="c_a"}', values: 5+1x10}
      - {series: 'softgauge_lab_in_band_ratio{job="softgauge",instance="a",sensor="r1",variable="c_a"}', values: 0.6x10}
      - {series: 'softgauge_lab_samples{job="softgauge",instance="a",sensor="r2",variable="c_a"}', values: 50x10}
      - {series: 'softgauge_lab_in_band_ratio{job="softgauge",instance="a",sensor="r2",variable="c_a"}', values: 0.9x10}
    alert_rule_test:
      - {alertname: SoftgaugeLabRecordPoor, eval_time: 4m, exp_alerts: []}
      - alertname: SoftgaugeLabRecordPoor
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, variable: c_a}
            exp_annotations: {summary: "Only 60% of the samples of c_a are inside the band of r1"}

  - name: a broken wire, but not a doubtful signal or one at a standstill
    interval: 1m
    input_series:
      - {series: 'softgauge_signal_quality{job="softgauge",instance="a",sensor="r1",signal="flow"}', values: 0x10}
      - {series: 'softgauge_signal_quality{job="softgauge",instance="a",sensor="r1",signal="level"}', values: 1x10}
      - {series: 'softgauge_signal_quality{job="softgauge",instance="a",sensor="r2",signal="flow"}', values: 0x10}
      - {series: 'softgauge_quality_rule{job="softgauge",instance="a",sensor="r2",rule="shut_down"}', values: 1x10}
    alert_rule_test:
      - {alertname: SoftgaugeSignalBad, eval_time: 4m, exp_alerts: []}
      - alertname: SoftgaugeSignalBad
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1, signal: flow}
            exp_annotations: {summary: "r1 cannot use flow"}

  - name: a warning about the process
    interval: 1m
    input_series:
      - {series: 'softgauge_alerts{job="softgauge",instance="a",sensor="r1"}', values: 0 0 1 2 0}
    alert_rule_test:
      - {alertname: SoftgaugeProcessAlert, eval_time: 2m, exp_alerts: []}
      - alertname: SoftgaugeProcessAlert
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, sensor: r1}
            exp_annotations: {summary: "The model of r1 warns about the process"}
      - {alertname: SoftgaugeProcessAlert, eval_time: 4m, exp_alerts: []}

  - name: a source that is lost, and one that keeps coming back
    interval: 1m
    input_series:
      - {series: 'softgauge_source_up{job="softgauge",instance="a",source="plc"}', values: 1 1 0x7 1x40}
      - {series: 'softgauge_source_up{job="softgauge",instance="a",source="dcs"}', values: 1 0 1 0 1 0 1x40}
    alert_rule_test:
      - {alertname: SoftgaugeSourceDown, eval_time: 2m, exp_alerts: []}
      - alertname: SoftgaugeSourceDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: critical, source: plc}
            exp_annotations: {summary: "plc does not answer"}
      - {alertname: SoftgaugeSourceDown, eval_time: 10m, exp_alerts: []}
      - {alertname: SoftgaugeSourceUnsteady, eval_time: 5m, exp_alerts: []}
      - alertname: SoftgaugeSourceUnsteady
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, source: dcs}
            exp_annotations: {summary: "The link to dcs keeps dropping"}

  - name: writes that fail at a short and at a long period, but not a single one of many
    interval: 1m
    input_series:
      - {series: 'softgauge_steps_total{job="softgauge",instance="a",sensor="r1"}', values: 0+60x30}
      - {series: 'softgauge_write_failures_total{job="softgauge",instance="a",sensor="r1"}', values: 0x9 0+60x20}
      - {series: 'softgauge_steps_total{job="softgauge",instance="a",sensor="r2"}', values: 0x13 1x14}
      - {series: 'softgauge_write_failures_total{job="softgauge",instance="a",sensor="r2"}', values: 0x13 1x14}
      - {series: 'softgauge_steps_total{job="softgauge",instance="a",sensor="r3"}', values: 0+60x30}
      - {series: 'softgauge_write_failures_total{job="softgauge",instance="a",sensor="r3"}', values: 0x13 1x14}
    alert_rule_test:
      - {alertname: SoftgaugeWritesFailing, eval_time: 13m, exp_alerts: []}
      - alertname: SoftgaugeWritesFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: critical, sensor: r1}
            exp_annotations: {summary: "r1 cannot write to the PLC"}
          - exp_labels: {job: softgauge, instance: a, severity: critical, sensor: r2}
            exp_annotations: {summary: "r2 cannot write to the PLC"}

  - name: a clock that is behind, but not a little ahead
    interval: 1m
    input_series:
      - {series: 'softgauge_source_clock_skew_seconds{job="softgauge",instance="a",source="dcs"}', values: -90x20}
      - {series: 'softgauge_source_clock_skew_seconds{job="softgauge",instance="a",source="plc"}', values: 30x20}
    alert_rule_test:
      - {alertname: SoftgaugeClockSkew, eval_time: 14m, exp_alerts: []}
      - alertname: SoftgaugeClockSkew
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, source: dcs}
            exp_annotations: {summary: "The clock of dcs is 1m 30s from ours"}

  - name: a service that is down and then dropped from the targets
    interval: 1m
    input_series:
      - {series: 'up{job="softgauge",instance="a"}', values: 1 0 1 0x4 stale}
      - {series: 'up{job="other",instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: SoftgaugeDown, eval_time: 1m, exp_alerts: []}
      - alertname: SoftgaugeDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: critical}
            exp_annotations: {summary: "a cannot be scraped"}
      - {alertname: SoftgaugeNotScraped, eval_time: 12m, exp_alerts: []}
      - alertname: SoftgaugeNotScraped
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: softgauge, severity: critical}
            exp_annotations: {summary: "Prometheus has no target in the job softgauge"}

  - name: restarts, but not an upgrade and its reversal
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="softgauge",instance="a"}', values: 0 0 100 100 220 220 340x40}
      - {series: 'process_start_time_seconds{job="softgauge",instance="b"}', values: 0 0 100 100 220x40}
    alert_rule_test:
      - {alertname: SoftgaugeRestarting, eval_time: 5m, exp_alerts: []}
      - alertname: SoftgaugeRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning}
            exp_annotations: {summary: "a keeps restarting"}

  - name: a task that ended once, and one that keeps ending
    interval: 1m
    input_series:
      - {series: 'softgauge_task_restarts_total{instance="a",task="source plc"}', values: _x4 1x60}
      - {series: 'softgauge_tasks_unhealthy{instance="a"}', values: 0x3 1 0x60}
      - {series: 'softgauge_tasks_unhealthy{instance="b"}', values: 0x3 1x60}
    alert_rule_test:
      - {alertname: SoftgaugeTaskRestarted, eval_time: 2m, exp_alerts: []}
      - alertname: SoftgaugeTaskRestarted
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: a, task: source plc, severity: warning}
            exp_annotations: {summary: "The task source plc ended unasked and was started again"}
      - {alertname: SoftgaugeTaskRestarted, eval_time: 40m, exp_alerts: []}
      - {alertname: SoftgaugeTaskFailing, eval_time: 4m, exp_alerts: []}
      - alertname: SoftgaugeTaskFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: b, severity: critical}
            exp_annotations: {summary: "A task of b keeps ending"}

  - name: ticks that are missed steadily, but not rarely or in one pause
    interval: 1m
    input_series:
      - {series: 'softgauge_steps_total{job="softgauge",instance="a",sensor="r1"}', values: 0+60x30}
      - {series: 'softgauge_missed_ticks_total{job="softgauge",instance="a",sensor="r1"}', values: 0+2x30}
      - {series: 'softgauge_steps_total{job="softgauge",instance="a",sensor="r2"}', values: 0+60x30}
      - {series: 'softgauge_missed_ticks_total{job="softgauge",instance="a",sensor="r2"}', values: 0+30x30}
      - {series: 'softgauge_steps_total{job="softgauge",instance="a",sensor="r3"}', values: 0+60x30}
      - {series: 'softgauge_missed_ticks_total{job="softgauge",instance="a",sensor="r3"}', values: 0+0.2x30}
      - {series: 'softgauge_steps_total{job="softgauge",instance="b",sensor="r1"}', values: 0+60x30}
      - {series: 'softgauge_missed_ticks_total{job="softgauge",instance="b",sensor="r1"}', values: 0x9 50x20}
    alert_rule_test:
      - {alertname: SoftgaugeMissedTicks, eval_time: 10m, exp_alerts: []}
      - alertname: SoftgaugeMissedTicks
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning}
            exp_annotations: {summary: "a leaves out steps of 2 of its sensors"}
      - alertname: SoftgaugeMissedTicks
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning}
            exp_annotations: {summary: "a leaves out steps of 2 of its sensors"}

  - name: a disk that fills up and is cleared
    interval: 1m
    input_series:
      - {series: 'softgauge_storage_up{job="softgauge",instance="a"}', values: 1 1 0x4 1x30}
      - {series: 'softgauge_storage_dropped_steps_total{job="softgauge",instance="a"}', values: 0x3 50 110 170x30}
    alert_rule_test:
      - {alertname: SoftgaugeStorageFailing, eval_time: 3m, exp_alerts: []}
      - alertname: SoftgaugeStorageFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot write its state folder"}
      - {alertname: SoftgaugeStorageFailing, eval_time: 7m, exp_alerts: []}
      - {alertname: SoftgaugeHistoryLost, eval_time: 3m, exp_alerts: []}
      - alertname: SoftgaugeHistoryLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning}
            exp_annotations: {summary: "a has lost steps from its history"}
      - {alertname: SoftgaugeHistoryLost, eval_time: 22m, exp_alerts: []}

  - name: certificates that pass 30 days, 3 days and their end after 10 min
    interval: 1m
    input_series:
      - {series: 'softgauge_certificate_expiry_timestamp_seconds{job="softgauge",instance="a",owner="http"}', values: 2592600x20}
      - {series: 'softgauge_certificate_expiry_timestamp_seconds{job="softgauge",instance="a",owner="opcua"}', values: 259800x20}
      - {series: 'softgauge_certificate_expiry_timestamp_seconds{job="softgauge",instance="a",owner="sources.dcs"}', values: 600x20}
      - {series: 'softgauge_certificate_expiry_timestamp_seconds{job="softgauge",instance="a",owner="sources.plc"}', values: 31536600x20}
    alert_rule_test:
      - alertname: SoftgaugeCertificateExpiring
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, owner: opcua}
            exp_annotations: {summary: "The certificate of opcua expires within 30 days"}
          - exp_labels: {job: softgauge, instance: a, severity: critical, owner: sources.dcs}
            exp_annotations: {summary: "The certificate of sources.dcs expires within 3 days, or has expired"}
      - alertname: SoftgaugeCertificateExpiring
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: softgauge, instance: a, severity: warning, owner: http}
            exp_annotations: {summary: "The certificate of http expires within 30 days"}
          - exp_labels: {job: softgauge, instance: a, severity: critical, owner: opcua}
            exp_annotations: {summary: "The certificate of opcua expires within 3 days, or has expired"}
          - exp_labels: {job: softgauge, instance: a, severity: critical, owner: sources.dcs}
            exp_annotations: {summary: "The certificate of sources.dcs expires within 3 days, or has expired"}

  - name: a certificate that is renewed
    interval: 1m
    input_series:
      - {series: 'softgauge_certificate_expiry_timestamp_seconds{job="softgauge",instance="a",owner="http"}', values: 86400 86400 99999999}
    alert_rule_test:
      - {alertname: SoftgaugeCertificateExpiring, eval_time: 2m, exp_alerts: []}
