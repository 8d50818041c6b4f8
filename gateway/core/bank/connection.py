"""Finds a pack that still talks, but is cut off from its bank."""

from collections.abc import Iterator, Sequence

from gateway.core.bank.bodies import weighted
from gateway.core.bank.member import Member
from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.values.findings import Verdict

_IDLE_C = 0.002  # a sensor's offset
_SENSOR_ERROR = 0.005  # between the voltages that two BMSs read
_CABLE_DROP = 0.02
_FULL_PCT = 90.0


def disconnections(members: Sequence[Member]) -> Iterator[Verdict]:
    """Packs in parallel share a voltage. One that lies apart and carries nothing is cut off.

    The drop in the cables leaves an idle pack below those that discharge, and above those that
    charge. So a small difference counts only the other way. A full pack whose BMS merely blocks
    the charge can still give all that it has.
    """
    heard = [m for m in members if m.is_live and m.state["voltage_v"] > 0]
    carrying = [m for m in heard if abs(m.state["current_a"]) > NO_CURRENT_C * m.rated_ah]
    bank_v = weighted(carrying, (m.state["voltage_v"] for m in carrying))
    is_discharging = sum(m.state["current_a"] for m in carrying) > 0
    for member in heard:
        own_v = member.state["voltage_v"]
        apart = own_v / bank_v - 1
        holds: bool | None = None
        if member in carrying:
            holds = False
        elif abs(member.state["current_a"]) <= _IDLE_C * member.rated_ah:
            above = _SENSOR_ERROR if is_discharging else _CABLE_DROP
            below = _CABLE_DROP if is_discharging else _SENSOR_ERROR
            is_full = member.state["soc_max_pct"] > _FULL_PCT
            holds = apart > above or (apart < -below and not is_full) or None
        yield Verdict(
            "pack_disconnected",
            holds,
            f"Pack {member.name} carries nothing at {own_v:.4g} V, while the others "
            f"are at {bank_v:.4g} V. Its charge is not counted.",
            {"voltage_v": own_v, "others_v": round(bank_v, 3)},
            subject=member.name,
        )
