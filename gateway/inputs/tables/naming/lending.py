"""What a device may take from others, where it lacks a value of its own."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from gateway.inputs.tables.naming.devices import Likeness, Signal, is_elsewhere, likeness
from gateway.inputs.tables.naming.names import Words

_VOLTAGES = ("cells", "lowest", "highest", "average", "voltage")


def is_within(part: Words, whole: Words) -> bool:
    remaining = iter(whole)
    return all(word in remaining for word in part)


class Lending:
    """A device with a current of its own is another battery, and lends only to its own parts."""

    def __init__(self, devices: Mapping[Words, list[Signal]], flowing: Iterable[Words]) -> None:
        self._devices = devices
        self._places = {device: place for place, device in enumerate(devices)}
        self.kinds = {device: likeness(device, devices[device]) for device in flowing}
        self._kind_counts = Counter(self.kinds.values())
        # Each is filed under its rarest word, so that no device is compared with all the others.
        counts = Counter(word for device in devices for word in device)
        self._by_word: dict[str, list[Words]] = defaultdict(list)
        for device in devices:
            self._by_word[min(device, key=counts.__getitem__, default="")].append(device)
        self._owners = {device: self._owner(device) for device in devices}
        self._parts: dict[Words | None, list[Words]] = defaultdict(list)
        for device, owner in self._owners.items():
            self._parts[owner].append(device)

    def pools(self, device: Words, is_stated: bool) -> list[list[Signal]]:
        """Its parts' values, and then strangers'."""
        kind = self.kinds[device]
        least_rival = max(kind, Likeness.UNNAMED)
        rivals = sum(n for each, n in self._kind_counts.items() if each >= least_rival)
        is_alone = kind > Likeness.UNNAMED and rivals == 1
        is_meter = kind in (Likeness.METER, Likeness.METER_WITH_SOC)
        takes_any = is_stated and (is_meter or not _has_voltage(self._devices[device]))
        kin = sorted({*self._parts[device], *self._wholes(device)}, key=self._places.__getitem__)
        parts = []
        strangers = []
        for other in self._devices if takes_any or is_alone else kin:
            signals = self._offered(other, device)
            numbers = [{word for word in each if word.isdecimal()} for each in (device, other)]
            has_flow = other in self.kinds
            if self._owners[other] == device:
                parts += signals
            elif is_within(other, device) and (other or is_stated or kind > Likeness.UNNAMED):
                # A whole lends its strings only what they have in common.
                parts += [s for s in signals if not has_flow or s.name.role == "voltage"]
            elif all(numbers) and numbers[0] != numbers[1]:
                continue
            elif takes_any or (is_alone and not has_flow):
                strangers += signals
        return [parts, strangers]

    def _wholes(self, device: Words) -> list[Words]:
        """The devices whose names lie within this one's."""
        filed = (other for word in {"", *device} for other in self._by_word.get(word, ()))
        return sorted((o for o in filed if is_within(o, device)), key=self._places.__getitem__)

    def _owner(self, device: Words) -> Words | None:
        owners = [owner for owner in self._wholes(device) if owner in self.kinds]
        return max(owners, key=lambda o: (len(o), o == device[: len(o)]), default=None)

    def _offered(self, other: Words, device: Words) -> list[Signal]:
        if other == device or is_elsewhere(tuple(word for word in other if word not in device)):
            return []
        signals = self._devices[other]
        if set(other) & set(device) or _has_voltage(signals):
            return signals
        # A SoC or a temperature under a name of its own may be a telephone's.
        unnamed = all(word.isdecimal() for word in other)
        return [signal for signal in signals if unnamed or signal.name.role == "direction"]


def _has_voltage(signals: list[Signal]) -> bool:
    return any(signal.name.role in _VOLTAGES for signal in signals)
