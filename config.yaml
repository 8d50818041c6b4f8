# Home Assistant's app. Its version is that of pyproject.toml, and an update is offered when it changes.
name: Battery gateway
version: "0.2.0"
slug: bms_gateway
description: State of charge, energy left and health of a lithium battery, each with an honest band
arch: [aarch64, amd64]
startup: application
homeassistant_api: true
services: ["mqtt:need"]
ingress: true
ingress_port: 8471
panel_icon: mdi:battery-heart-variant
panel_title: Battery
backup: cold
timeout: 60
map:
  - type: app_config
    read_only: false
# A key that has no default here is folded away in the form.
options:
  capacity_ah: 0
  batteries: []
schema:
  capacity_ah: float(0,1000000)
  cell_min_v: float(0.5,5)?
  cell_max_v: float(0.5,5)?
  in_parallel: bool?
  series: int(1,2000)?
  current_positive: list(charge|discharge)?
  batteries:
    - name: str
      capacity_ah: float(0.1,1000000)?
      cell_min_v: float(0.5,5)?
      cell_max_v: float(0.5,5)?
      in_parallel: bool?
      series: int(1,2000)?
      current_positive: list(charge|discharge)?
      ignore: bool?
