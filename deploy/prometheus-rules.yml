# Scrape /metrics as the job "stopewatch", with a token of scope read.
# If Stopewatch also pushes to Alertmanager, leave out StopewatchAlert, or each alert will come twice.
groups:
  - name: stopewatch
    rules:
      - alert: StopewatchDown
        expr: up{job="stopewatch"} == 0 or absent(up{job="stopewatch"})
        for: 1m
        labels:
          severity: alarm
        annotations:
          summary: Stopewatch does not answer. The rock is not being observed.
      - alert: StopewatchNotWatching
        expr: stopewatch_watching == 0
        for: 3m
        labels:
          severity: alarm
        annotations:
          summary: The model does not show the rock as it is now. /v1/status says why.
      - alert: StopewatchAlert
        expr: stopewatch_alerts_active > 0
        labels:
          severity: "{{ $labels.level }}"
        annotations:
          summary: "{{ $value }} {{ $labels.kind }} alert(s) at {{ $labels.level }} level. /v1/alerts has the details."
