"""The config's banks, each with the decoder of its shunt."""

from collections.abc import Iterable
from dataclasses import replace

from gateway.app.settings import Settings
from gateway.core.bank.monitor import BankMonitor
from gateway.core.bank.shunt import Shunt
from gateway.core.errors import InputError
from gateway.core.values.description import PackDescription
from gateway.inputs.config.topics import Topics
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.message import Message
from gateway.inputs.mqtt.polls import USUAL_PERIOD_S
from gateway.inputs.mqtt.signals import signals_of
from gateway.store.counters import totals_file
from gateway.store.records import BankTotals
from gateway.store.shelf import Shelf
from gateway.store.store import Store


class WiredBank(BankMonitor):
    def __init__(
        self, name: str, packs: list[PackDescription], table: Topics | None, longest_step_s: float
    ) -> None:
        rated_ah = {pack.name: pack.model.capacity_ah for pack in packs}
        self.decoder: TopicDecoder | None = None
        shunt = None
        if table:
            model = packs[0].model.scaled_to(sum(rated_ah.values()))
            decoder = TopicDecoder(table, signals_of(table, 1, True, "shunt"), model)
            whole = replace(packs[0], model=model, period_s=USUAL_PERIOD_S)
            shunt = Shunt(whole, lambda until_s: decoder.decode(until_s)[0])
            self.decoder = decoder
        reserve_pct = max(pack.limits.reserve_pct for pack in packs)
        super().__init__(name, rated_ah, longest_step_s, shunt, reserve_pct)

    def hear(self, messages: Iterable[Message]) -> None:
        """They take effect as the packs' reports pass their time."""
        if self.decoder:
            self.decoder.hear(messages)


def monitors_of(
    settings: Settings, packs: Iterable[PackDescription], longest_step_s: float = 0.0
) -> list[WiredBank]:
    """One for each bank of the config. Give `longest_step_s` if the steps are not the config's."""
    steps_s = (pack.estimator.step_s for pack in settings.packs.values())
    longest_step_s = max(longest_step_s, *steps_s)
    by_name = {pack.name: pack for pack in packs}
    monitors = []
    for name, bank in settings.banks.items():
        own = [by_name[pack] for pack in bank.packs]
        _refuse_shared_sensor(name, own)
        monitors.append(WiredBank(name, own, bank.shunt, longest_step_s))
    return monitors


def resume_totals(banks: Iterable[BankMonitor], store: Store) -> None:
    """For a replay: from the last replay's, or the daemon's if those are further."""
    for bank in banks:
        replayed = Shelf(store, bank.name).record(BankTotals) or BankTotals({})
        published = totals_file(store.path.parent, bank.name).read() or {}
        for key in bank.totals:
            bank.totals[key] = max(replayed.totals.get(key, 0.0), published.get(key, 0.0))


def save_totals(banks: Iterable[BankMonitor], store: Store) -> None:
    for bank in banks:
        Shelf(store, bank.name).write_record(BankTotals(bank.totals))


def _refuse_shared_sensor(bank: str, packs: list[PackDescription]) -> None:
    readers: dict[str, str] = {}
    for pack in packs:
        first = readers.setdefault(pack.current_source, pack.name)
        if pack.current_source and first != pack.name:
            raise InputError(
                f"banks.{bank}: {first} and {pack.name} both take their current from "
                f"{pack.current_source}, so it would count twice. Give each pack its own, and "
                f"name a shunt of the whole bank once, under [banks.{bank}.shunt]."
            )
