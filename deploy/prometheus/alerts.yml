# docs/runbook.md says what to do about each. `critical` means that a number is lost or is about to be.
groups:
  - name: softgauge-sensors
    rules:
      - alert: SoftgaugeSensorBad
        # A process at a standstill has no estimate, and that is no fault.
        expr: softgauge_sensor_quality == 0 unless on (instance, sensor) softgauge_quality_rule{rule="shut_down"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} publishes no estimates"

      - alert: SoftgaugeSensorUncertain
        # A warm-up can last a day and ends by itself; the other three have their own alerts.
        expr: |
          softgauge_quality_rule{rule!~"warming_up|model_mismatch|lab_mismatch|implausible"}
          and on (instance, sensor) softgauge_sensor_quality == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} has long been uncertain: {{ $labels.rule }}"

      - alert: SoftgaugeSensorUnsteady
        expr: changes(softgauge_sensor_quality[30m]) >= 10
        labels: {severity: warning}
        annotations:
          summary: "The quality of {{ $labels.sensor }} keeps changing"

      - alert: SoftgaugeSensorDiverged
        # It lasts one step, so it would never outlast a `for`.
        expr: max_over_time(softgauge_quality_rule{rule="diverged"}[30m])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} diverged and started afresh"

      - alert: SoftgaugeModelMismatch
        # As a share of the time, because a model that is a little wrong drifts in and out of the rule.
        expr: |
          count_over_time(softgauge_quality_rule{rule="model_mismatch"}[30m])
          / on (job, instance, sensor) count_over_time(softgauge_sensor_quality[30m]) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The model of {{ $labels.sensor }} does not fit its measurements"

      - alert: SoftgaugeImplausible
        expr: softgauge_quality_rule{rule="implausible"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} has learned or estimated an implausible value"

      - alert: SoftgaugeLabMismatch
        # It already takes several samples, and may end with the next, so the wait is short.
        expr: softgauge_quality_rule{rule="lab_mismatch"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The laboratory contradicts {{ $labels.sensor }}"

      - alert: SoftgaugeLabControlChart
        expr: softgauge_lab_control_signals > 0
        labels: {severity: warning}
        annotations:
          summary: "The latest samples of {{ $labels.variable }} break a control-chart rule of {{ $labels.sensor }}"

      - alert: SoftgaugeLabRecordPoor
        # An honest band holds 95 %. It misses over 20 % of ten or more samples about 1 time in 100.
        expr: softgauge_lab_in_band_ratio < 0.8 and softgauge_lab_samples >= 10
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the samples of {{ $labels.variable }} are inside the band of {{ $labels.sensor }}"

      - alert: SoftgaugeSignalBad
        expr: softgauge_signal_quality == 0 unless on (instance, sensor) softgauge_quality_rule{rule="shut_down"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} cannot use {{ $labels.signal }}"

      - alert: SoftgaugeProcessAlert
        expr: softgauge_alerts > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The model of {{ $labels.sensor }} warns about the process"

  - name: softgauge-sources
    rules:
      - alert: SoftgaugeSourceDown
        expr: softgauge_source_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} does not answer"

      - alert: SoftgaugeSourceUnsteady
        expr: changes(softgauge_source_up[30m]) >= 6
        labels: {severity: warning}
        annotations:
          summary: "The link to {{ $labels.source }} keeps dropping"

      - alert: SoftgaugeWritesFailing
        # Against the steps, so that it means the same at any period.
        expr: rate(softgauge_write_failures_total[5m]) > 0.5 * rate(softgauge_steps_total[5m])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} cannot write to the PLC"

      - alert: SoftgaugeClockSkew
        expr: abs(softgauge_source_clock_skew_seconds) > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.source }} is {{ $value | humanizeDuration }} from ours"

  - name: softgauge-service
    rules:
      - alert: SoftgaugeDown
        expr: up{job="softgauge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: SoftgaugeNotScraped
        expr: absent(up{job="softgauge"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no target in the job softgauge"

      - alert: SoftgaugeRestarting
        expr: changes(process_start_time_seconds{job="softgauge"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"

      - alert: SoftgaugeTaskRestarted
        # The series begins at 1, which `increase` does not count as a rise.
        expr: |
          increase(softgauge_task_restarts_total[30m]) > 0
          or (softgauge_task_restarts_total unless softgauge_task_restarts_total offset 30m)
        labels: {severity: warning}
        annotations:
          summary: "The task {{ $labels.task }} ended unasked and was started again"

      - alert: SoftgaugeTaskFailing
        expr: softgauge_tasks_unhealthy > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "A task of {{ $labels.instance }} keeps ending"

      - alert: SoftgaugeMissedTicks
        # One alert for the machine. The wait outlasts the window, so a single pause raises none.
        expr: |
          count by (job, instance) (
            rate(softgauge_missed_ticks_total[5m]) > 0.01 * rate(softgauge_steps_total[5m])
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} leaves out steps of {{ $value }} of its sensors"

      - alert: SoftgaugeStorageFailing
        expr: softgauge_storage_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its state folder"

      - alert: SoftgaugeHistoryLost
        expr: increase(softgauge_storage_dropped_steps_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost steps from its history"

      - alert: SoftgaugeCertificateExpiring
        expr: 3 * 86400 <= softgauge_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.owner }} expires within 30 days"

      - alert: SoftgaugeCertificateExpiring
        expr: softgauge_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.owner }} expires within 3 days, or has expired"
