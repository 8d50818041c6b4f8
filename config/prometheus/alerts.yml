# Alert rules for bms-gateway. Name this file under rule_files, and name the scrape job `bms`.
groups:
  - name: bms-gateway
    rules:
      # The gateway has already waited for the condition to hold, so an alarm fires at once.
      - alert: BatteryAlarm
        expr: bms_event_active{severity="alarm"}
        labels: { severity: critical }
        annotations:
          summary: &event >-
            {{ $labels.pack }}: {{ $labels.title }}
            {{- with $labels.cell }} (cell {{ . }}){{ end }}
            {{- with $labels.subject }} ({{ . }}){{ end }}

      - alert: BatteryWarning
        expr: bms_event_active{severity="warning"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: *event

      # A parked vehicle is silent too: leave those out here, as with pack!~"van-.*".
      - alert: BatterySilent
        expr: bms_quality{quality="stale"} == 1 unless ignoring (quality) bms_is_bank == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pack }}: no readings arrive"

      - alert: BatteryNearlyEmpty
        expr: bms_soc_pct < 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.pack }}: the state of charge is {{ printf "%.0f" $value }} %'

      - alert: BatteryBusLosesFrames
        expr: >-
          sum without (message, cause) (rate(bms_frame_faults_total[10m]))
          > 0.05 * sum without (message) (rate(bms_frames_total[10m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pack }}: over 5 % of the frames are missing or corrupt"

      - alert: BatteryGatewayDown
        expr: up{job="bms"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The gateway at {{ $labels.instance }} does not answer"

      - alert: BatteryGatewayOffBroker
        expr: bms_broker_connected == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The gateway at {{ $labels.instance }} cannot reach its MQTT broker"
