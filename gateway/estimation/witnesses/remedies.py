"""What a `current_*` event says: the fault, and the config line that cures it."""

import math

from gateway.estimation.witnesses.response import Fault
from gateway.values.description import CurrentSetting
from gateway.values.findings import Verdict

_UNKNOWN = CurrentSetting("SIGNAL", 1.0, 1.0, "discharge")
_CREDIBLE_C = 4


def verdict(
    fault: Fault, setting: CurrentSetting | None, ratio: float, current_a: float, capacity_ah: float
) -> Verdict:
    """`ratio` is the resistance that was seen, over the model's. A history has no `setting`."""
    signal, scale, amps_a_unit, positive = setting or _UNKNOWN
    factor = 10.0 ** (round(math.log10(ratio)) or math.copysign(1, ratio - 1)) if ratio > 0 else 1
    other = "charge" if positive == "discharge" else "discharge"
    most = round(min(_CREDIBLE_C * capacity_ah, 0.9 * abs(current_a)) / amps_a_unit)
    sign, cure = {
        "reversed": (
            "The voltage rises with the discharge current, so the current's sign is reversed.",
            f'Set current.positive = "{other}".',
        ),
        "scale": (
            f"The voltage moves {ratio:.2g} times as far as the current should move it.",
            f"Set corrections.{signal} = {{ scale = {scale * factor:g} }}, or correct capacity_ah.",
        ),
        "wraps": (
            "High currents wrap around to the other end of the signal's range.",
            f"Give {signal} its full length in the DBC, or set current.signal to a wider one.",
        ),
        "unsigned": (
            "The current has the same sign on charge and on discharge.",
            "Set current.direction_signal and current.charge_values.",
        ),
        "stuck": (
            f"The current stays at {current_a:.4g} A, and the voltage says otherwise.",
            "Check the sensor. If that value is a code for a fault, list its raw value in "
            f"corrections.{signal} = {{ not_available = [...] }}.",
        ),
        "implausible": (
            f"The current reads {current_a:.4g} A, with no answer from the voltage.",
            f"For an error code, set corrections.{signal} = {{ minimum = {-most}, maximum = "
            f"{most} }}. If it comes with every charge, set {{ signed = true }} there.",
        ),
    }[fault]
    evidence = {"current_a": round(current_a, 2), "resistance_ratio": round(ratio, 3)}
    remedy = cure if setting else "Correct the current where it is recorded."
    return Verdict(f"current_{fault}", True, f"{sign} {remedy}", evidence)
