"""What Home Assistant's recorder holds of some entities: their changes, and hourly means."""

from collections.abc import AsyncIterator, Mapping
from datetime import UTC, datetime
from operator import attrgetter

import numpy as np

from gateway.inputs.config.topics import HOME_ASSISTANT, UNIT_SUFFIX
from gateway.inputs.home_assistant.client import Client
from gateway.inputs.mqtt.message import Message

_DAY_S = 86_400.0
_ROWS_AN_ANSWER = 200_000  # some 10 MB, of the 64 that the Supervisor passes on
_FASTEST_HZ = 1.0
_MEANS_AT_ONCE_S = 30 * _DAY_S


async def units(client: Client, present: Mapping[str, str], at_s: float) -> list[Message]:
    """The recorder's rows have none, so they are taken to be in today's.

    `present` has each entity's ID now, by the one that the messages are to have.
    """
    stated = {
        state["entity_id"]: state["attributes"].get("unit_of_measurement")
        for state in await client.ask("get_states")
    }
    return [
        Message(at_s, f"{entity}{UNIT_SUFFIX}", str(unit).encode(), True, HOME_ASSISTANT)
        for entity, now in present.items()
        if (unit := stated.get(now))
    ]


async def changes(
    client: Client, present: Mapping[str, str], from_s: float, until_s: float
) -> AsyncIterator[tuple[list[Message], float]]:
    """Stretch by stretch, each with its end. The first begins with the states of that moment."""
    span_s = min(_ROWS_AN_ANSWER / _FASTEST_HZ / len(present), _DAY_S)
    for start_s in np.arange(from_s, until_s, span_s).tolist():
        end_s = min(start_s + span_s, until_s)
        rows = await client.ask(
            "history/history_during_period",
            **_period(start_s, end_s),
            entity_ids=[*present.values()],
            include_start_time_state=start_s == from_s,
            significant_changes_only=False,
            minimal_response=True,
            no_attributes=True,
        )
        messages = [
            Message(max(row["lu"], start_s), entity, row["s"].encode(), False, HOME_ASSISTANT)
            for entity, now in present.items()
            for row in rows.get(now, ())
        ]
        yield sorted(messages, key=attrgetter("time_s")), end_s


async def hourly_means(
    client: Client, present: Mapping[str, str], from_s: float, until_s: float
) -> dict[float, dict[str, float]]:
    """By each whole hour's start, and then by entity."""
    hours: dict[float, dict[str, float]] = {}
    for start_s in np.arange(from_s, until_s, _MEANS_AT_ONCE_S).tolist():
        rows = await client.ask(
            "recorder/statistics_during_period",
            **_period(start_s, min(start_s + _MEANS_AT_ONCE_S, until_s)),
            statistic_ids=[*present.values()],
            period="hour",
            types=["mean"],
        )
        for entity, now in present.items():
            for row in rows.get(now, ()):
                if row["end"] / 1000 <= until_s and row.get("mean") is not None:
                    hours.setdefault(row["start"] / 1000, {})[entity] = row["mean"]
    return dict(sorted(hours.items()))


def _period(from_s: float, until_s: float) -> dict[str, str]:
    start, end = (datetime.fromtimestamp(each, UTC).isoformat() for each in (from_s, until_s))
    return {"start_time": start, "end_time": end}
