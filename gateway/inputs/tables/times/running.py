"""Written times read one after another, for logs, which are too long to see whole."""

from math import isfinite

from gateway.inputs.tables.times.stamps import DATE_ORDERS, parse_stamp

_LIKELIEST_FIRST = ("dmy", "mdy", "ymd")


class RunningClock:
    """Where day and month could be swapped, each change of date is the shortest that fits."""

    def __init__(self, date_order: str | None = None) -> None:
        self._places = [
            DATE_ORDERS.index(o) for o in ([date_order] if date_order else _LIKELIEST_FIRST)
        ]
        self._readings_s: tuple[float, ...] | None = None
        self._midnight_s = 0.0
        self.doubtful: str | None = None
        """The first stamp, if its date was taken as day first and need not be."""

    def seconds(self, text: str) -> float:
        """Raises ValueError if the text is no time."""
        clock_s, readings_s, _ = parse_stamp(text)
        if readings_s is None:
            return clock_s
        if readings_s != self._readings_s:
            self._change_date(readings_s, text)
        return self._midnight_s + clock_s

    def _change_date(self, readings_s: tuple[float, ...], text: str) -> None:
        possible_s = [readings_s[place] for place in self._places if isfinite(readings_s[place])]
        if not possible_s:
            raise ValueError(text)
        if self._readings_s is None:
            self._midnight_s = possible_s[0]
            self.doubtful = text if len(set(possible_s)) > 1 else None
        else:
            changes_s = [readings_s[place] - self._readings_s[place] for place in self._places]
            unrelated_s = possible_s[0] - self._midnight_s
            self._midnight_s += min(filter(isfinite, changes_s), key=abs, default=unrelated_s)
        self._readings_s = readings_s
