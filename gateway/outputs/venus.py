"""A `state` in the form that dbus-mqtt-battery takes on Venus OS, where charge is positive.

It has no `Info` or `Io` key, since those would make it a BMS that controls the chargers, and no
`time` or `seq`, since the driver warns of each key that it does not know.
"""

import math
from typing import Any

TOPIC = "venus"
_NEEDED = ("soc_pct", "voltage_v", "current_a", "power_w", "capacity_ah")


def payload(state: dict[str, Any]) -> dict[str, Any] | None:
    """None unless the voltage and the current are fresh measurements, which chargers may act on."""
    is_known = all(math.isfinite(state[key]) for key in _NEEDED)
    if not is_known or state["quality"] == "stale" or "voltage_v" in state["unmeasured"]:
        return None
    soc_pct, voltage_v, current_a, power_w, capacity_ah = (state[key] for key in _NEEDED)
    terminals = {"Power": 0.0 - power_w, "Voltage": voltage_v, "Current": 0.0 - current_a}
    if math.isfinite(state["temperature_c"]) and "temperature_c" not in state["unmeasured"]:
        terminals["Temperature"] = state["temperature_c"]
    return {
        "Dc": terminals,
        "Soc": round(soc_pct, 1),
        "InstalledCapacity": round(capacity_ah, 2),
        "Capacity": round(capacity_ah * soc_pct / 100, 2),
        "ConsumedAmphours": round(capacity_ah * (1 - soc_pct / 100), 2),
    }
