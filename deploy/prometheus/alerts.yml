# Alert rules for `spacefluid run --http HOST:PORT`. docs/alerts.md explains them, and alerts_test.yml tests them.
groups:
  - name: spacefluid
    rules:
      - alert: SpacefluidDown
        expr: up{job=~"spacefluid.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # The least lag of a window ignores the burst in which a fleet reports.
      - alert: SpacefluidFallingBehind
        expr: |
          sum without (partition) (min_over_time(spacefluid_lag_messages[5m])) > 1000
          and
          sum without (partition) (min_over_time(spacefluid_lag_messages[5m]))
            >= sum without (partition) (min_over_time(spacefluid_lag_messages[5m] offset 5m))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanize }} messages behind, and is not catching up."

      - alert: SpacefluidLateReadings
        expr: |
          sum without (reason) (increase(spacefluid_rejects_total{reason="late"}[1h]))
            / increase(spacefluid_readings_total[1h]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejected {{ $value | humanizePercentage }} of the last hour's readings as late."

      - alert: SpacefluidOutboxStuck
        expr: spacefluid_outbox_age_seconds > 120
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "Samples of {{ $labels.instance }} have waited {{ $value | humanizeDuration }} for Kafka."

      # The tick after the newest ends two lengths after that one's start, and then waits out the grace and an idle
      # partition. A backfill is overdue by that measure too, but it keeps writing ticks. Until a signal has a tick,
      # the start of its process counts.
      - alert: SpacefluidTicksStalled
        expr: |
          time() - (
            spacefluid_last_tick_seconds
            or 0 * spacefluid_ticks_total + ignoring (signal) group_left () process_start_time_seconds
          )
            > 2 * spacefluid_tick_length_seconds + spacefluid_grace_seconds + spacefluid_idle_seconds
          and
          changes(spacefluid_ticks_total[2m]) == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has written no tick for the last {{ $value | humanizeDuration }}."

      - alert: SpacefluidIcebergBehind
        expr: spacefluid_iceberg_waiting_seconds > 1800
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Commits of {{ $labels.instance }} have waited {{ $value | humanizeDuration }} for Iceberg."

      - alert: SpacefluidPostgresBehind
        expr: spacefluid_postgres_stalled_seconds > 300
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Postgres has taken no tick of {{ $labels.instance }} for {{ $value | humanizeDuration }}."

      - alert: SpacefluidFleetEditBroken
        expr: spacefluid_fleet_edit_broken == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use the edited device or link table, and goes on with the old one."
