"""A pack's `estimator` and `limits` tables. docs/packs.md describes every key."""

from collections.abc import Collection
from typing import Annotated

from pydantic import AfterValidator, Field

from gateway.core.errors import suggest
from gateway.core.values.methods import FFRLS_NAMES, METHOD_NAMES
from gateway.core.values.section import AnyCase, Positive, Section


def _one_of(names: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"no such method. {suggest(name, names)}")
        return name

    return AfterValidator(check)


class Estimator(Section):
    method: Annotated[str, AnyCase, _one_of(METHOD_NAMES)] = "ekf"
    ffrls: Annotated[str, AnyCase, _one_of(FFRLS_NAMES)] = "default"
    initial_soc_pct: float | None = Field(default=None, ge=0, le=100)
    step_s: float = Field(default=1.0, ge=0.1, le=60)
    first_window_s: Positive = 60.0
    window_s: Positive = 360.0
    learn: bool = True
    journal_mb: float = Field(default=20.0, ge=0.5, le=1000)


class Limits(Section):
    cell_min_v: Positive | None = None
    cell_max_v: Positive | None = None
    temperature_min_c: float = -20.0
    temperature_max_c: float = 55.0
    charge_min_c: float = 0.0
    reserve_pct: float = Field(default=10.0, ge=0, le=90)
    charge_max_a: Positive | None = None
    discharge_max_a: Positive | None = None
