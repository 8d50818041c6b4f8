"""A mapped pack described without its bus, for the stages after decoding."""

from pathlib import Path

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError, suggest
from gateway.core.values.description import CurrentSetting, PackDescription, Sensor
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.frame import ID_BITS


def describe(name: str, mapping: Mapping) -> PackDescription:
    pack = mapping.pack
    carriers = {(s.role, s.index): mapped for mapped in mapping.messages for s in mapped.sources}
    sensors: dict[Role, list[Sensor]] = {}
    for source in mapping.sources:
        origin = carriers[source.role, source.index].origin
        sensor = Sensor(origin, abs(source.field.scale), source.optional)
        sensors.setdefault(source.role, []).append(sensor)
    for source in mapping.watched:
        if source.role == Role.BMS_ALARM:
            origin = carriers[source.role, source.index].origin
            alarm = Sensor(origin, optional=True, name=source.entry.signal.name)
            sensors.setdefault(source.role, []).append(alarm)
    pacing = carriers.get((Role.CURRENT, 0), carriers[Role.CELL, 0]).stream
    first_id = min(mapped.can_id for (role, _), mapped in carriers.items() if role == Role.CELL)
    instance = f", instance {pack.instance.value}" if pack.instance else ""
    return PackDescription(
        name=name,
        model=mapping.model,
        sensors=sensors,
        basis=mapping.basis,
        series=pack.series,
        parallel=pack.parallel,
        period_s=pacing.period_s or pacing.expected_period_s,
        any_chemistry=pack.any_chemistry,
        stationary=pack.stationary,
        current_source=_current_source(mapping),
        dead_band_a=pack.current.dead_band_a,
        current_setting=_current_setting(mapping),
        assumed_c=pack.temperatures.assumed_c,
        temperature_shares=_temperature_shares(mapping) if pack.temperatures.cells else None,
        estimator=pack.estimator,
        limits=pack.limits,
        cells_interval_s=pack.cells_interval_s,
        label=f"{Path(pack.cell).stem.lower()}, {first_id:#x}{instance}",
    )


def _current_source(mapping: Mapping) -> str:
    for mapped in mapping.messages:
        for source in mapped.sources:
            if source.role == Role.CURRENT:
                buses = [mapped.settings.bus] if mapped.settings.bus else mapping.pack.buses
                instance = f", instance {mapped.instance[1]}" if mapped.instance else ""
                on_buses = f" on {', '.join(buses)}" if buses else ""
                frame = f"{mapped.can_id & ID_BITS:#x}{instance}{on_buses}"
                return f"{source.entry.signal.name} of {frame}"
    return ""


def _current_setting(mapping: Mapping) -> CurrentSetting | None:
    for source in mapping.of_role(Role.CURRENT):
        fixes = (
            fix for name, fix in mapping.pack.corrections.items() if source.entry.matches(name)
        )
        scale = [source.entry.signal.scale, *(fix.scale for fix in fixes if fix.scale)][-1] or 1.0
        amps_a_unit = abs(source.field.scale / scale) or 1.0
        name = source.entry.signal.name
        positive = mapping.pack.current.positive
        return CurrentSetting(name, scale, amps_a_unit, positive)
    return None


def _temperature_shares(mapping: Mapping) -> Floats:
    sensors = mapping.of_role(Role.TEMPERATURE)
    cell_count = len(mapping.of_role(Role.CELL))
    shares = np.zeros((cell_count, len(sensors)))
    key = f"{mapping.key}.temperatures.cells"
    for pattern, (first, last) in mapping.pack.temperatures.cells.items():
        matched = [sensor.index for sensor in sensors if sensor.entry.matches(pattern)]
        if not matched:
            names = (sensor.entry.signal.name for sensor in sensors)
            raise InputError(f"{key}: no sensor '{pattern}'. {suggest(pattern, names)}")
        if not 1 <= first <= last <= cell_count:
            raise InputError(f"{key}.{pattern}: give [first, last] within 1 to {cell_count}.")
        shares[first - 1 : last, matched] = 1
    return shares
