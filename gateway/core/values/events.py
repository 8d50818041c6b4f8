"""The table of events: how grave each is, how long it must hold, and what to do about it."""

from typing import Literal, NamedTuple

Severity = Literal["info", "warning", "alarm"]
"""`info` calls for nothing, a `warning` for a look when there is time, an `alarm` for one now."""
Concern = Literal["limit", "use", "cell", "bank", "sensor", "setting", "estimate", "bus", "gateway"]


class EventSpec(NamedTuple):
    severity: Severity
    concern: Concern
    title: str
    """For people, in place of the name."""
    remedy: str = ""
    """Empty where there is nothing to do, or the event's own text says what."""
    degrades: bool = False
    """While it holds, `quality` is not `ok`."""
    start_after_s: float = 0.0
    """The condition must hold so long without a break. Likewise its absence, for the end."""
    end_after_s: float = 0.0


def _limit(title: str, remedy: str) -> EventSpec:
    return EventSpec("alarm", "limit", title, remedy, start_after_s=3, end_after_s=10)


def _cell(title: str, remedy: str) -> EventSpec:
    return EventSpec("warning", "cell", title, remedy, start_after_s=300, end_after_s=300)


def _current(title: str) -> EventSpec:
    # A voltage that only lags its current has answered within this delay.
    return EventSpec("warning", "sensor", title, degrades=True, start_after_s=5)


def _setting(title: str) -> EventSpec:
    return EventSpec("warning", "setting", title, degrades=True)


_MEASURE = "Take it as real until you have measured that cell."
_CARD = "Free some space, or replace the card."

EVENTS: dict[str, EventSpec] = {
    "voltage_low": _limit("Cell voltage too low", f"Stop the discharge. {_MEASURE}"),
    "voltage_high": _limit("Cell voltage too high", f"Stop the charge. {_MEASURE}"),
    "temperature_low": _limit("Too cold", "Do not charge until the cells have warmed."),
    "temperature_high": _limit("Too hot", "Take the load off, and check cooling and terminals."),
    "soc_low": EventSpec(
        "alarm", "use", "The battery is low", "Charge it, or take load off.", start_after_s=30
    ),
    "charging_cold": EventSpec(
        "alarm",
        "use",
        "Charging in the cold",
        "Stop the charge until the cells have warmed: it plates lithium.",
        start_after_s=30,  # A car's braking is over sooner.
        end_after_s=60,
    ),
    "current_high": EventSpec(
        "alarm",
        "use",
        "The current is too high",
        "Lower the load, or the charger's current.",
        start_after_s=10,  # An inverter takes some seconds to follow a new limit.
        end_after_s=60,
    ),
    "bms_alarm": EventSpec(
        "alarm",
        "use",
        "The BMS has raised an alarm",
        "Look at the BMS's own display or app.",
        start_after_s=3,
        end_after_s=10,
    ),
    "full_charge_due": EventSpec(
        "info",
        "use",
        "A full charge is due",
        "Charge it fully, and hold it there for an hour.",
        start_after_s=1800,  # After a gap, the band narrows by itself within this time.
    ),
    "worn": EventSpec(
        "warning",
        "use",
        "The battery is worn",
        "Check that capacity_ah is the nameplate's. If it is, look at the warranty.",
        start_after_s=1800,
        end_after_s=1800,
    ),
    "capacity_low": _cell(
        "A cell has less capacity", "Balancing will not bring its capacity back: have it tested."
    ),
    "resistance_high": _cell(
        "A cell has more resistance",
        "Check its connections first; if they are sound, have it tested.",
    ),
    "self_discharge_high": _cell(
        "A cell loses charge", "Have it tested soon: a cell that leaks may be damaged inside."
    ),
    "charge_low": _cell(
        "A cell holds less charge",
        "If it is still behind after a full charge, have it tested.",
    ),
    "share_low": EventSpec(
        "warning",
        "bank",
        "A pack carries too little",
        "Check its breaker, fuse and cables, and whether its BMS has switched it off.",
    ),
    "pack_disconnected": EventSpec(
        "warning",
        "bank",
        "A pack is disconnected",
        "Check whether its BMS has switched it off, and its breaker and fuse.",
        degrades=True,
        start_after_s=120,  # The packs of one bank may report minutes apart.
    ),
    "pack_silent": EventSpec(
        "warning",
        "use",
        "A pack is silent",
        "Check that it is switched on, and its data cable.",
        start_after_s=10,
    ),
    "voltage_implausible": EventSpec("warning", "sensor", "A cell voltage cannot be true"),
    "voltage_frozen": EventSpec(
        "warning",
        "sensor",
        "A cell voltage is frozen",
        "Check the module that reads it, or restart the BMS.",
    ),
    "voltage_missing": EventSpec(
        "warning",
        "sensor",
        "A cell voltage is missing",
        "Check the sense wires, and the module that reads them.",
    ),
    "readings_frozen": EventSpec(
        "warning",
        "sensor",
        "All readings are frozen",
        "Restart the BMS, or the program that reads it.",
        degrades=True,
    ),
    "temperature_missing": EventSpec(
        "warning", "sensor", "A temperature is missing", start_after_s=30, end_after_s=60
    ),
    "current_missing": EventSpec(
        "warning",
        "sensor",
        "The current is missing",
        "Check the sensor's wiring, and that its message is on the bus.",
    ),
    "current_reversed": _current("The current's sign is reversed"),
    "current_scale": _current("The current is out of scale"),
    "current_wraps": _current("The current wraps around"),
    "current_unsigned": _current("The current has no sign"),
    "current_stuck": _current("The current is stuck"),
    "current_drops_out": EventSpec("warning", "sensor", "The current drops out", degrades=True),
    "current_gain": EventSpec("warning", "sensor", "The charge in and out do not add up"),
    "current_implausible": _current("The current cannot be true"),
    "cell_sum_mismatch": EventSpec(
        "warning", "sensor", "The cells do not add up", degrades=True, start_after_s=10
    ),
    "two_senders": EventSpec("warning", "sensor", "Two packs share one address", degrades=True),
    "series_doubtful": _setting("The number of cells does not fit"),
    "chemistry_doubtful": _setting("The chemistry does not fit"),
    "capacity_doubtful": EventSpec("warning", "setting", "The capacity does not fit"),
    "capacity_changed": EventSpec("warning", "setting", "The capacity has changed"),
    "poor_fit": EventSpec(
        "warning",
        "estimate",
        "The readings do not fit the model",
        "Check capacity_ah, series, cell and limits against the battery, and the current sensor.",
        degrades=True,
    ),
    "count_disagrees": EventSpec(
        "warning",
        "estimate",
        "The count and the voltage disagree",
        "A full charge settles it. If it keeps coming back, check the current sensor.",
        degrades=True,
    ),
    "bms_disagrees": EventSpec(
        "info", "estimate", "The BMS's own SoC differs", start_after_s=60, end_after_s=60
    ),
    "full_charge": EventSpec("info", "estimate", "Fully charged"),
    "model_updated": EventSpec("info", "estimate", "A better model was learned"),
    "soc_restarted": EventSpec("info", "estimate", "The SoC was found anew"),
    "filter_restarted": EventSpec("warning", "gateway", "The estimator was restarted"),
    "learning_behind": EventSpec("warning", "gateway", "Learning cannot keep up"),
    "contactor_open": EventSpec("info", "bus", "The contactor is open", start_after_s=3),
    "bus_silent": EventSpec("info", "bus", "No readings arrive"),
    "bad_frames": EventSpec("info", "bus", "Some readings were lost", end_after_s=600),
    "message_missing": EventSpec("warning", "bus", "A message has stopped"),
    "bus_off": EventSpec("alarm", "bus", "The CAN controller left the bus"),
    "interface_down": EventSpec("alarm", "bus", "The source cannot be read"),
    "checkpoint_restored": EventSpec("info", "gateway", "Resumed"),
    "checkpoint_dropped": EventSpec("info", "gateway", "Started afresh"),
    "time_away_known": EventSpec("info", "gateway", "The time away is now known"),
    "storage_degraded": EventSpec("warning", "gateway", "State is not being saved", _CARD),
    "storage_damaged": EventSpec("warning", "gateway", "Stored state was damaged", _CARD),
    "outbox_dropped": EventSpec("warning", "gateway", "Waiting messages were dropped"),
    "message_set_aside": EventSpec("warning", "gateway", "Messages were set aside"),
    "publish_refused": EventSpec("warning", "gateway", "The broker refuses messages"),
}


def spec_of(event: str) -> EventSpec:
    """A stored event may come from another release, which knew other names."""
    concern: Concern = "sensor" if event.startswith("current_") else "gateway"
    return EVENTS.get(event) or EventSpec("warning", concern, event.replace("_", " "))


def urgency_of(event: str) -> int:
    """0 for an alarm. Among warnings a leak, which may be a short, comes before other cells."""
    spec = spec_of(event)
    if spec.severity == "alarm":
        return 0
    return 1 if event == "self_discharge_high" else 2 if spec.concern == "cell" else 3
