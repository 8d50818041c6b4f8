"""A clock whose digits are packed into one number, as 507002908 for 7 May, 00:29:08."""

import numpy as np

from gateway.core.arrays import Floats
from gateway.inputs.tables.times.stamps import DAY_S

LAYOUTS = ("hhmm", "hhmmss", "ddhhmmss", "mmddhhmmss", "yymmddhhmm", "yymmddhhmmss")

_SAMPLED_ROWS = 100_000
# A count of seconds ends in 60 to 99 two times in five.
_TELLING_ENDINGS = 20


def packed_layout(values: Floats) -> str | None:
    """The layout in which all these numbers are times, if they run too oddly to be a count."""
    values = values[np.isfinite(values)][:_SAMPLED_ROWS]
    if len(values) < 3 or values.min() < 0:
        return None
    layout = next((name for name in LAYOUTS if values.max() < 10 ** len(name)), None)
    if layout == "hhmm" and values.max() >= 2400:
        layout = "hhmmss"
    if layout == "mmddhhmmss" and values.min() >= 13e8:
        layout = "yymmddhhmm"
    if layout is None or np.isnan(seconds := unpacked(values, layout)).any():
        return None
    whole = np.floor(values)
    many = len(np.unique(whole % 100)) >= _TELLING_ENDINGS and len(np.unique(whole // 100)) > 5
    return layout if many or _steadiness(seconds) > _steadiness(values) else None


def unpacked(values: Floats, layout: str) -> Floats:
    """Seconds; NaN where the digits are no time. A layout without a year starts in 1970."""
    values = np.where((values >= 0) & (values < 10 ** len(layout)), values, np.nan)
    known = np.isfinite(values)
    digits = np.where(known, values, 0) * (100 if layout.endswith("hhmm") else 1)
    year, month, day, hour, minute = (digits // 100**n % 100 for n in (5, 4, 3, 2, 1))
    known &= (digits % 100 < 60) & (minute < 60) & (hour < 24)
    seconds = 3600 * hour + 60 * minute + digits % 100
    if "dd" in layout:
        known &= (day >= 1) & (day <= 31)
        seconds += DAY_S * (day - 1)
    if "mmdd" in layout:
        known &= (month >= 1) & (month <= 12)
        year = year + 30 if "yy" in layout else _years(month, day, known)
        months = (12 * year + month - 1).astype(int).astype("datetime64[M]")
        seconds += months.astype("datetime64[s]").astype(float)
    return np.where(known, seconds, np.nan)


def _years(month: Floats, day: Floats, known: np.ndarray) -> Floats:
    """Since 1970: one more at each New Year, and such that a 29 February falls in a leap year."""
    years = np.zeros(len(month))
    steps = np.diff(month[known], prepend=month[known][:1])
    years[known] = np.cumsum((steps < -6).astype(int) - (steps > 6))
    years -= years.min()
    leap = years[known & (month == 2) & (day == 29)]
    return years + ((2 - leap[0]) % 4 if len(leap) else 0)


def _steadiness(values: Floats) -> int:
    """How many steps are within a fifth of the usual one."""
    steps = np.abs(np.diff(values))
    usual = np.median(steps[steps > 0]) if steps.any() else 0
    return int(np.count_nonzero(np.abs(steps - usual) <= 0.2 * usual))
