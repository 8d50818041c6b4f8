# promtool test rules tests/system/alerts_test.yml
rule_files: [../../config/prometheus/alerts.yml]
tests:
  - name: an alarm fires at once, a warning when it lasts, and a notice never
    interval: 1m
    input_series:
      - series: bms_event_active{pack="a",severity="alarm",title="Too high",cell="3"}
        values: _ 1 1 stale
      - series: bms_event_active{pack="a",severity="warning",title="Silent",subject="b"}
        values: 1x20
      - series: bms_event_active{pack="brief",severity="warning",title="Frozen"}
        values: _x3 1x3 stale
      - series: bms_event_active{pack="a",severity="info",title="Lost"}
        values: 1x20
    alert_rule_test:
      - { alertname: BatteryAlarm, eval_time: 0m }
      - alertname: BatteryAlarm
        eval_time: 1m
        exp_alerts:
          - exp_labels: { pack: a, severity: critical, title: Too high, cell: "3" }
            exp_annotations: { summary: "a: Too high (cell 3)" }
      - { alertname: BatteryAlarm, eval_time: 4m }
      - alertname: BatteryWarning
        eval_time: 6m
        exp_alerts:
          - exp_labels: { pack: a, severity: warning, title: Silent, subject: b }
            exp_annotations: { summary: "a: Silent (b)" }

  - name: a silent pack is named, but not its bank, nor a pack that is back in a minute
    interval: 1m
    input_series:
      - { series: 'bms_quality{pack="a",quality="stale"}', values: 1x9 }
      - { series: 'bms_quality{pack="b",quality="stale"}', values: 0 0 1 1 0x5 }
      - { series: 'bms_quality{pack="b",quality="ok"}', values: 1x9 }
      - { series: 'bms_quality{pack="site",quality="stale"}', values: 1x9 }
      - { series: 'bms_is_bank{pack="a"}', values: 0x9 }
      - { series: 'bms_is_bank{pack="site"}', values: 1x9 }
    alert_rule_test:
      - alertname: BatterySilent
        eval_time: 3m
        exp_alerts:
          - exp_labels: { pack: a, quality: stale, severity: critical }
            exp_annotations: { summary: "a: no readings arrive" }

  - name: a pack that stays nearly empty
    interval: 1m
    input_series:
      - { series: 'bms_soc_pct{pack="a"}', values: 7.2x20 }
      - { series: 'bms_soc_pct{pack="b"}', values: 5+1x20 }
    alert_rule_test:
      - { alertname: BatteryNearlyEmpty, eval_time: 4m }
      - alertname: BatteryNearlyEmpty
        eval_time: 11m
        exp_alerts:
          - exp_labels: { pack: a, severity: warning }
            exp_annotations: { summary: "a: the state of charge is 7 %" }

  - name: faults count over all messages and causes, and a restart is none
    interval: 1m
    input_series:
      - { series: 'bms_frames_total{pack="a",message="m"}', values: 0+600x40 }
      - { series: 'bms_frames_total{pack="a",message="n"}', values: 0+400x40 }
      - { series: 'bms_frame_faults_total{pack="a",message="m",cause="checksum"}', values: 0+30x40 }
      - { series: 'bms_frame_faults_total{pack="a",message="n",cause="counter"}', values: 0+30x40 }
      - { series: 'bms_frames_total{pack="b",message="m"}', values: 0+1000x20 0+1000x20 }
      - { series: 'bms_frame_faults_total{pack="b",message="m",cause="counter"}', values: 0+30x20 0+30x20 }
    alert_rule_test:
      - alertname: BatteryBusLosesFrames
        eval_time: 30m
        exp_alerts:
          - exp_labels: { pack: a, severity: warning }
            exp_annotations: { summary: "a: over 5 % of the frames are missing or corrupt" }

  - name: a gateway that is down or off its broker, but not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="bms",instance="down"}', values: 0x20 }
      - { series: 'up{job="bms",instance="restarts"}', values: 1 1 1 0 1x16 }
      - { series: 'up{job="other",instance="printer"}', values: 0x20 }
      - { series: 'bms_broker_connected{instance="off"}', values: 0x20 }
      - { series: 'bms_broker_connected{instance="restarts"}', values: 1x8 0 0 0 1x8 }
    alert_rule_test:
      - alertname: BatteryGatewayDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: bms, instance: down, severity: critical }
            exp_annotations: { summary: The gateway at down does not answer }
      - alertname: BatteryGatewayOffBroker
        eval_time: 11m
        exp_alerts:
          - exp_labels: { instance: "off", severity: warning }
            exp_annotations: { summary: The gateway at off cannot reach its MQTT broker }
