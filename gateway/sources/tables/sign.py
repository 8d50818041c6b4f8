"""Whether a table counts discharge or charge as positive."""

from gateway.arrays import Floats
from gateway.cell.polarity import discharge_is_positive
from gateway.sources.tables.values import Hints, Note

_ROWS_AVERAGED, _FEWEST_MEANS = (5, 25), 50


def _seen_positive(series: tuple[Floats, Floats, Floats]) -> bool | None:
    """Where current and voltage are not sampled together, only means of several rows agree."""
    seen = discharge_is_positive(*series)
    for rows in _ROWS_AVERAGED:
        count = len(series[0]) // rows
        if seen is None and count >= _FEWEST_MEANS:
            means = (column[: count * rows].reshape(count, rows).mean(axis=1) for column in series)
            seen = discharge_is_positive(*means)
    return seen


def discharge_sign(
    source: object,
    title: str,
    series: tuple[Floats, Floats, Floats],
    hints: Hints,
    note: Note,
) -> int:
    """What makes discharge positive. `series` is time, current and voltage, row by row."""
    seen = _seen_positive(series)
    if hints.current_positive:
        positive = hints.current_positive == "discharge"
        if seen is not None and seen != positive:
            note(
                f"{source}: the voltage's response contradicts --current-positive "
                f"{hints.current_positive}."
            )
    elif seen is not None:
        positive = seen
    else:
        # Cyclers and most BMSs count charge as positive; our own files and Leaf Spy do not.
        positive = title.lower() in ("current_a", "pack amps")
        if (abs(series[1]) > 0).any():
            taken = "discharge" if positive else "charge"
            note(
                f"{source}: the current's sign does not show; {taken} is taken as positive "
                "(--current-positive)."
            )
    return 1 if positive else -1
