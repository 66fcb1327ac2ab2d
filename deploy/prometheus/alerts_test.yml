# For `promtool test rules`. Each case has one service that must raise the alert, beside healthy ones that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a service that does not answer, a restart, and another job
    interval: 1m
    input_series:
      - { series: 'up{job="spacefluid", instance="dead"}', values: 1 0x10 }
      - { series: 'up{job="spacefluid", instance="restarted"}', values: 1x3 0 1x6 }
      - { series: 'up{job="other", instance="other"}', values: 0x10 }
    alert_rule_test:
      - alertname: SpacefluidDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: spacefluid, instance: dead, severity: critical }
            exp_annotations: { summary: dead does not answer. }

  - name: lag that grows or stands, a backlog that shrinks, and bursts
    interval: 1m
    input_series:
      - { series: 'spacefluid_lag_messages{instance="growing", partition="0"}', values: 0+1000x30 }
      - { series: 'spacefluid_lag_messages{instance="growing", partition="1"}', values: 0x30 }
      - { series: 'spacefluid_lag_messages{instance="standing", partition="0"}', values: 600x30 }
      - { series: 'spacefluid_lag_messages{instance="standing", partition="1"}', values: 600x30 }
      - { series: 'spacefluid_lag_messages{instance="backlog", partition="0"}', values: 900000-10000x30 }
      - series: 'spacefluid_lag_messages{instance="bursts", partition="0"}'
        values: 50000x3 0 50000x3 0 50000x3 0 50000x3 0 50000x3 0 50000x3 0 50000
    alert_rule_test:
      - { alertname: SpacefluidFallingBehind, eval_time: 10m, exp_alerts: [] }
      - alertname: SpacefluidFallingBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: growing, severity: warning }
            exp_annotations: { summary: "growing is 25k messages behind, and is not catching up." }
          - exp_labels: { instance: standing, severity: warning }
            exp_annotations: { summary: "standing is 1.2k messages behind, and is not catching up." }

  - name: many late readings, a few, other rejects, and no readings at all
    interval: 1m
    input_series:
      - { series: 'spacefluid_readings_total{instance="many"}', values: 0+1000x70 }
      - { series: 'spacefluid_rejects_total{instance="many", reason="late"}', values: 0+50x70 }
      - { series: 'spacefluid_readings_total{instance="few"}', values: 0+1000x70 }
      - { series: 'spacefluid_rejects_total{instance="few", reason="late"}', values: 0+5x70 }
      - { series: 'spacefluid_rejects_total{instance="few", reason="missing"}', values: 0+300x70 }
      - { series: 'spacefluid_readings_total{instance="quiet"}', values: 1000x70 }
      - { series: 'spacefluid_rejects_total{instance="quiet", reason="late"}', values: 500x70 }
    alert_rule_test:
      - alertname: SpacefluidLateReadings
        eval_time: 70m
        exp_alerts:
          - exp_labels: { instance: many, severity: warning }
            exp_annotations: { summary: many rejected 5% of the last hour's readings as late. }

  - name: an outbox that is stuck, and one that sat out a short outage
    interval: 1m
    input_series:
      - { series: 'spacefluid_outbox_age_seconds{instance="stuck"}', values: 0+60x10 }
      - { series: 'spacefluid_outbox_age_seconds{instance="recovered"}', values: 0 0 0 60 120 180 240 0x3 }
    alert_rule_test:
      - alertname: SpacefluidOutboxStuck
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: stuck, severity: critical }
            exp_annotations: { summary: Samples of stuck have waited 6m 0s for Kafka. }

  - name: ticks that stall or never come, ticks of an hour, and a backfill
    interval: 1m
    input_series:
      - { series: 'spacefluid_last_tick_seconds{instance="stalled"}', values: -120+60x10 480x109 }
      - { series: 'spacefluid_ticks_total{instance="stalled"}', values: 0+1x10 10x109 }
      - { series: 'process_start_time_seconds{instance="stalled"}', values: 0x120 }
      - { series: 'spacefluid_tick_length_seconds{instance="stalled"}', values: 60x120 }
      - { series: 'spacefluid_grace_seconds{instance="stalled"}', values: 60x120 }
      - { series: 'spacefluid_idle_seconds{instance="stalled"}', values: 30x120 }

      - { series: 'spacefluid_ticks_total{instance="never", signal="wind"}', values: 0x120 }
      - { series: 'process_start_time_seconds{instance="never"}', values: 0x120 }
      - { series: 'spacefluid_tick_length_seconds{instance="never", signal="wind"}', values: 300x120 }
      - { series: 'spacefluid_grace_seconds{instance="never", signal="wind"}', values: 300x120 }
      - { series: 'spacefluid_idle_seconds{instance="never", signal="wind"}', values: 30x120 }

      - { series: 'spacefluid_last_tick_seconds{instance="hourly"}', values: -7200x5 -3600x59 0x54 }
      - { series: 'spacefluid_ticks_total{instance="hourly"}', values: 1x5 2x59 3x54 }
      - { series: 'spacefluid_tick_length_seconds{instance="hourly"}', values: 3600x120 }
      - { series: 'spacefluid_grace_seconds{instance="hourly"}', values: 300x120 }
      - { series: 'spacefluid_idle_seconds{instance="hourly"}', values: 30x120 }

      - { series: 'spacefluid_last_tick_seconds{instance="backfill"}', values: -9000000+6000x120 }
      - { series: 'spacefluid_ticks_total{instance="backfill"}', values: 0+100x120 }
      - { series: 'spacefluid_tick_length_seconds{instance="backfill"}', values: 60x120 }
      - { series: 'spacefluid_grace_seconds{instance="backfill"}', values: 60x120 }
      - { series: 'spacefluid_idle_seconds{instance="backfill"}', values: 30x120 }

      - { series: 'process_start_time_seconds{instance="another program"}', values: 0x120 }
    alert_rule_test:
      - { alertname: SpacefluidTicksStalled, eval_time: 12m, exp_alerts: [] }
      - alertname: SpacefluidTicksStalled
        eval_time: 65m
        exp_alerts:
          - exp_labels: { instance: stalled, severity: critical }
            exp_annotations: { summary: stalled has written no tick for the last 57m 0s. }
          - exp_labels: { instance: never, signal: wind, severity: critical }
            exp_annotations: { summary: never has written no tick for the last 1h 5m 0s. }

  - name: an Iceberg copy that is stuck, and one that commits at its interval
    interval: 1m
    input_series:
      - { series: 'spacefluid_iceberg_waiting_seconds{instance="stuck"}', values: 0+60x40 }
      - { series: 'spacefluid_iceberg_waiting_seconds{instance="periodic"}', values: 0+60x20 0+60x19 }
    alert_rule_test:
      - alertname: SpacefluidIcebergBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: { instance: stuck, severity: warning }
            exp_annotations: { summary: Commits of stuck have waited 40m 0s for Iceberg. }

  - name: a Postgres that is stuck, and one that is seen just before it takes an hourly tick
    interval: 1m
    input_series:
      - { series: 'spacefluid_postgres_stalled_seconds{instance="stuck"}', values: 0+60x20 }
      - { series: 'spacefluid_postgres_stalled_seconds{instance="hourly"}', values: 0x19 3600 }
    alert_rule_test:
      - alertname: SpacefluidPostgresBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: stuck, severity: warning }
            exp_annotations: { summary: Postgres has taken no tick of stuck for 20m 0s. }

  - name: a broken edit that stays, and one that is mended
    interval: 1m
    input_series:
      - { series: 'spacefluid_fleet_edit_broken{instance="broken"}', values: 1x10 }
      - { series: 'spacefluid_fleet_edit_broken{instance="mended"}', values: 1 1 0x8 }
    alert_rule_test:
      - alertname: SpacefluidFleetEditBroken
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: broken, severity: warning }
            exp_annotations: { summary: "broken cannot use the edited device or link table, and goes on with the old one." }
