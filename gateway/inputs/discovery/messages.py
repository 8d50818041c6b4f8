"""The `buses` and `messages` tables of a draft config."""

from collections.abc import Iterable

import numpy as np

from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.can.decoding.fields import Bits
from gateway.inputs.can.decoding.mapped import multiplexer_conditions
from gateway.inputs.discovery import guards
from gateway.inputs.discovery.document import Document
from gateway.inputs.discovery.names import says
from gateway.inputs.discovery.survey import Survey


def write_buses(document: Document, names: Iterable[str]) -> None:
    for name in list(dict.fromkeys(names)) or ["can0"]:
        document.set(table := ("buses", name), "interface", "socketcan")
        document.comment(
            table,
            "The adapter acknowledges no frame. Set false if the gateway is the BMS's only "
            "listener, or for `poll`. On SocketCAN, set the link's mode too: docs/adapters.md.",
        )
        document.set(table, "listen_only", True)


def bus_name(channel: str) -> str:
    return f"can{channel}" if channel.isdecimal() else channel


def write_messages(
    document: Document, pack: str, used: list[Entry], survey: Survey | None, stated: dict[str, str]
) -> None:
    """`stated` gives the bus for each channel of the log, where the user has named them."""
    by_message = {id(entry.message): entry for entry in used}
    buses = stated
    if not stated and survey and len(survey.channels) > 1:
        channels = filter(None, map(survey.channel, by_message.values()))
        buses = {channel: bus_name(channel) for channel in sorted(channels)}
    write_buses(document, buses.values())
    if survey is None:
        guarded = (
            Entry(e.file, e.message, s) for e in by_message.values() for s in e.message.signals
        )
        if named := next((e for e in guarded if says(e, "crc|checksum|chksum|counter")), None):
            document.doubt(
                ("packs", pack),
                f"{named.name} is not checked. Run init with --log, or set it under messages.",
            )
        return
    for entry in by_message.values():
        frames = survey.frames(entry)
        table = ("packs", pack, "messages", entry.message.name)
        if len(frames) < 2 or survey.has_replies(entry):
            continue
        interval_s = float(np.median(np.diff([time_s for time_s, _ in frames])))
        taken = {
            bit
            for other in used
            if other.message is entry.message
            for bits in (
                Bits.of(other.signal),
                *(bits for bits, _ in multiplexer_conditions(other)),
            )
            for bit in bits.occupied
        }
        # NMEA 2000's sequence ID may stand still, and wraps at no power of two.
        for signal in entry.message.signals:
            taken |= Bits.of(signal).occupied if signal.name.lower() == "sid" else set()
        payloads = [data for _, data in frames]
        checksum = guards.find_checksum(payloads, entry.message.frame_id, taken)
        if checksum:
            taken |= Bits(8 * checksum["byte"], checksum.get("bits", 8)).occupied
        found = {
            "bus": buses.get(survey.channel(entry) or "") if len(buses) > 1 else None,
            "counter": guards.find_counter(payloads, taken),
            "checksum": checksum,
        }
        for key, value in found.items():
            if value:
                document.set(table, key, value)
        if kinds := [key for key in ("counter", "checksum") if found[key]]:
            document.summary.append(f"{entry.message.name}: found its {' and '.join(kinds)}")
        document.comment(
            ("packs", pack),
            f"{entry.message.name} came every {1000 * interval_s:.0f} ms.",
        )
