"""What an event about a setting says: the fault, and the config line that cures it."""

import math

from gateway.core.checks.response import Fault
from gateway.core.model.prior import Setup
from gateway.core.model.size import is_another_size
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.description import CurrentSetting, PackDescription
from gateway.core.values.findings import Verdict

_UNKNOWN = CurrentSetting("SIGNAL", 1.0, 1.0, "discharge")
_CREDIBLE_C = 4
_MOST_GAIN = 0.08  # a sound sensor and a young fit together are off by less
_LEAD_ACID_FULL_V = 2.45  # even titanate is charged higher


def of_current(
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


def of_charge_gain(model: UncertainModel) -> Verdict:
    """A lithium cell gives back over 99 % of its charge, so any more that is lost is misread."""
    excess = 1 / model.cell.coulombic_efficiency - 1
    more, less = ("goes in", "comes out") if excess > 0 else ("comes out", "goes in")
    text = (
        f"More charge {more} than {less}: the current sensor reads a charge {excess:+.0%} against "
        "a discharge. The SoC allows for it, and the totals do not. Calibrate the sensor, and "
        "check that every load and charger goes through it."
    )
    holds = model.source == "learned" and abs(excess) > _MOST_GAIN
    return Verdict("current_gain", holds, text, {"charge_gain_pct": round(100 * excess, 1)})


def of_settings(pack: PackDescription, setup: Setup, capacity_ah: float) -> list[Verdict]:
    """For each setting that something else is used in place of."""
    verdicts = []
    rated_ah = pack.model.capacity_ah
    if (pack.limits.cell_max_v or math.inf) <= _LEAD_ACID_FULL_V:
        text = "The limits are a lead-acid cell's. Lead-acid is not supported."
        verdicts.append(Verdict("chemistry_doubtful", True, text))
    elif setup.chemistry and pack.model.library_name != "auto":
        text = (
            f'The limits or the voltages do not fit cell = "{pack.model.library_name}". Set cell = '
            f'"{setup.chemistry}", which is used meanwhile, and check the limits.'
        )
        verdicts.append(Verdict("chemistry_doubtful", True, text))
    if setup.series:
        text = (
            f"The pack's voltage fits {setup.series} cells in series, not {pack.series}. Set "
            f"series = {setup.series}, which is used meanwhile."
        )
        evidence = {"assumed": float(pack.series or 0), "suggested": float(setup.series)}
        verdicts.append(Verdict("series_doubtful", True, text, evidence))
    if setup.size != 1:
        text = (
            f"The whole battery's capacity seems to be about {capacity_ah:.3g} Ah, not "
            f"{rated_ah:.4g}. Unless it is that worn, or the current is misread, "
            f"{_capacity_line(pack, capacity_ah)}."
        )
        evidence = {"capacity_ah": round(capacity_ah, 1), "configured_ah": rated_ah}
        verdicts.append(Verdict("capacity_doubtful", is_another_size(setup.size), text, evidence))
    return verdicts


def of_capacity_change(pack: PackDescription, before_ah: float, capacity_ah: float) -> Verdict:
    text = (
        f"The whole battery's capacity has gone from {before_ah:.3g} to about {capacity_ah:.3g} "
        f"Ah. If no string was added or removed, check each one's fuse and switch. Otherwise "
        f"{_capacity_line(pack, capacity_ah)}."
    )
    evidence = {"capacity_ah": round(capacity_ah, 1), "before_ah": round(before_ah, 1)}
    return Verdict("capacity_changed", "once", text, evidence)


def _capacity_line(pack: PackDescription, capacity_ah: float) -> str:
    return f"set capacity_ah = {float(f'{capacity_ah / pack.parallel:.2g}'):g}"
