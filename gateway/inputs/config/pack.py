"""The `[packs.NAME]` table. docs/packs.md describes every key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gateway.core.values.options import Estimator, Limits
from gateway.core.values.section import AnyCase, Positive, Section, as_list, fold_keys
from gateway.inputs.config.poll import Poll
from gateway.inputs.config.topics import Entities, Topics, as_shunt

MAX_CELLS = 2000
MAX_ALARMS = 200


Names = Annotated[list[str], BeforeValidator(as_list)]
Codes = Annotated[list[int], BeforeValidator(as_list)]


class SignalGroup(Section):
    signals: Names = Field(default_factory=list)
    exclude: Names = Field(default_factory=list)
    count: int | None = Field(default=None, ge=1, le=MAX_CELLS)
    optional: bool = False
    index_signal: str | None = None
    first_index: int = 0
    flag: str | None = None
    flag_valid_value: int = 1

    @model_validator(mode="after")
    def _index_needs_count(self) -> Self:
        if self.index_signal and not self.count:
            raise ValueError("index_signal needs count, the number of values that it takes")
        return self


class Cells(SignalGroup):
    lowest: str | None = None
    highest: str | None = None


class Temperatures(SignalGroup):
    cells: dict[str, tuple[int, int]] = Field(default_factory=dict)
    assumed_c: float = Field(default=25.0, ge=-40, le=70)
    coldest: str | None = None
    hottest: str | None = None


class BmsLimits(Section):
    charge: str | None = None
    discharge: str | None = None


class BmsAlarms(Section):
    signals: Names = Field(default_factory=list, max_length=MAX_ALARMS)
    on_values: Codes = Field(default_factory=list)


class Current(Section):
    signal: str | None = None
    positive: Annotated[Literal["discharge", "charge"], AnyCase] = "discharge"
    direction_signal: str | None = None
    charge_values: Codes = Field(default_factory=list)
    dead_band_a: float | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _direction_needs_values(self) -> Self:
        if bool(self.direction_signal) != bool(self.charge_values):
            raise ValueError("direction_signal and charge_values go together: give both")
        return self


class FindSeries(Section):
    among: list[Annotated[int, Field(ge=1, le=MAX_CELLS)]] = Field(default=[], max_length=16)
    charge_limit: str | None = None
    lowest: str | None = None
    highest: str | None = None


class Instance(Section):
    signal: Names = Field(min_length=1)
    value: int = Field(ge=0, lt=2**32)


class Correction(Section):
    scale: float | None = None
    offset: float | None = None
    signed: bool | None = None
    unit: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    not_available: Codes | None = None
    when_length: int | None = Field(default=None, ge=1, le=64)

    @model_validator(mode="after")
    def _scale_is_not_zero(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self


class Counter(Section):
    signal: str | None = None
    start_bit: int | None = Field(default=None, ge=0, lt=512)
    bits: int = Field(default=4, ge=1, le=32)
    modulus: int | None = Field(default=None, ge=2)

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.signal is None) == (self.start_bit is None):
            raise ValueError("give either signal or start_bit")
        return self


class Checksum(Section):
    kind: Annotated[Literal["crc", "sum", "xor", "e2e-1", "e2e-2", "e2e-5"], AnyCase]
    byte: int | None = Field(default=None, ge=0, lt=64)
    bits: int = Field(default=8, ge=4, le=32)
    shift: int = Field(default=0, ge=0, le=7)
    byte_order: Annotated[Literal["little", "big"], AnyCase] = "little"
    covers: tuple[int, int] | None = None
    polynomial: int | None = Field(default=None, gt=0)
    initial: int = Field(default=0, ge=0)
    reflect: bool = False
    final_xor: int = Field(default=0, ge=0)
    id_bytes: int = Field(default=0, ge=0, le=4)
    with_length: bool = False
    data_id: Codes = Field(default_factory=list)
    data_id_mode: Annotated[Literal["both", "alternating", "low", "nibble"], AnyCase] = "both"

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.kind == "crc" and self.polynomial is None:
            raise ValueError("a crc needs its polynomial")
        count, largest = (16, 0xFF) if self.kind == "e2e-2" else (1, 0xFFFF)
        if self.kind.startswith("e2e") and (
            len(self.data_id) != count or not all(0 <= i <= largest for i in self.data_id)
        ):
            raise ValueError(f"{self.kind} needs data_id: {count} value(s) from 0 to {largest}")
        return self


class Message(Section):
    bus: str | None = None
    isotp: bool | None = None
    period_s: float | None = Field(default=None, ge=0)
    counter: Counter | None = None
    checksum: Checksum | None = None


class Pack(Section):
    profile: str | None = None
    dbc: Names = Field(default_factory=list)
    topics: Annotated[list[Topics], BeforeValidator(as_list)] = Field(default_factory=list)
    entities: Entities | None = None
    buses: Names = Field(default_factory=list)
    id_offset: int = 0
    id_mask: int = Field(default=0x1FFFFFFF, gt=0, le=0x1FFFFFFF)
    instance: Instance | None = None
    cell: str = "auto"
    any_chemistry: bool = False
    capacity_ah: float | None = Field(default=None, gt=0, le=1e6)
    parallel: int = Field(default=1, ge=1)
    series: int | None = Field(default=None, ge=1, le=MAX_CELLS)
    find_series: FindSeries = Field(default_factory=FindSeries)
    pack_voltage: str | None = None
    bms_soc: str | None = None
    bms_limits: BmsLimits = Field(default_factory=BmsLimits)
    bms_alarms: BmsAlarms = Field(default_factory=BmsAlarms)
    stationary: bool | None = None
    cells_interval_s: Positive = 5.0
    cells: Cells = Field(default_factory=Cells)
    current: Current = Field(default_factory=Current)
    temperatures: Temperatures = Field(default_factory=Temperatures)
    corrections: dict[str, Correction] = Field(default_factory=dict)
    messages: dict[str, Message] = Field(default_factory=dict)
    estimator: Estimator = Field(default_factory=Estimator)
    limits: Limits = Field(default_factory=Limits)
    poll: Poll | None = None

    @model_validator(mode="before")
    @classmethod
    def _bus_comes_first(cls, data: Any) -> Any:
        if isinstance(data := fold_keys(data), dict) and data.get("dbc") and "topics" in data:
            return data | {"topics": [as_shunt(table) for table in as_list(data["topics"])]}
        return data

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if not (self.dbc or self.tables):
            raise ValueError("it has no source. Add profile, dbc, or a table of topics or entities")
        return self

    @property
    def tables(self) -> list[Topics]:
        """Of topics and of entities, whose values come as messages alike."""
        return [*self.topics, self.entities] if self.entities else self.topics

    @property
    def has_only_entities(self) -> bool:
        return not (self.dbc or self.topics)

    @property
    def has_current(self) -> bool:
        return bool(self.current.signal) or any(t.current or t.power for t in self.tables)
