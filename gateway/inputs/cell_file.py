"""The versioned TOML cell file. docs/cells.md describes the format."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import tomlkit
from pydantic import Field

from gateway.core import bundled_files
from gateway.core.arrays import Floats
from gateway.core.errors import InputError, suggest
from gateway.core.model import chemistry
from gateway.core.model.cell import MAX_BRANCHES, CellModel, Uncertainty
from gateway.core.values.section import Section
from gateway.inputs.config.documents import read_toml, validate

FORMAT_VERSION = 1
_Table = float | list[float] | list[list[float]]
_Axis = Annotated[list[float], Field(min_length=1, max_length=2000)]


class _Ocv(Section):
    soc_pct: Annotated[_Axis, Field(min_length=2)]
    voltage_v: _Table


class _Branch(Section):
    r_ohm: _Table
    tau_s: _Table


class _Circuit(Section):
    soc_pct: _Axis = Field(default=[50.0])
    r0_ohm: _Table
    hysteresis_v: _Table = 0.0
    instant_hysteresis_v: _Table = 0.0
    hysteresis_rate: float = Field(default=50.0, ge=0)
    net_hysteresis: bool = False


class _Uncertainty(Section):
    bias_v: _Table = 0.02
    noise_v: _Table = 0.01
    bias_span_pct: float = Field(default=30.0, gt=0)
    capacity_pct: float = Field(default=5.0, gt=0, le=30)
    polarisation_pct: float = Field(default=50.0, ge=0)
    soc_pct: float = Field(default=0.0, ge=0, le=50)


class _CellFile(Section):
    format_version: Literal[1]
    description: str = ""
    capacity_ah: float = Field(gt=0)
    coulombic_efficiency: float = Field(default=1.0, gt=0.8, le=1)
    voltage_min_v: float = Field(gt=0)
    voltage_max_v: float = Field(gt=0)
    temperature_c: _Axis = Field(default=[25.0])
    ocv: _Ocv
    circuit: _Circuit
    branches: list[_Branch] = Field(min_length=1, max_length=MAX_BRANCHES)
    uncertainty: _Uncertainty = Field(default_factory=_Uncertainty)


def load_cell(name_or_file: str, capacity_ah: float | None = None) -> CellModel:
    """A built-in cell or a cell file, scaled to `capacity_ah` if that is given."""
    name = name_or_file.lower()
    built_in = bundled_files.by_name(bundled_files.CELLS)
    if name in chemistry.ODDS:
        if capacity_ah is None:
            raise InputError(
                f"cell '{name_or_file}' has no size of its own. "
                "Give the whole battery's capacity with --capacity-ah, or capacity_ah in the "
                "config."
            )
        return chemistry.stand_in(name, capacity_ah)
    path = built_in.get(name, Path(name_or_file))
    if not path.exists():
        known = suggest(path.name, [*chemistry.ODDS, *built_in])
        raise InputError(f"cell '{name_or_file}' is neither a file nor built in. {known}")
    model = _to_model(validate(_CellFile, read_toml(path, FORMAT_VERSION), path), path)
    return model if capacity_ah is None else model.scaled_to(capacity_ah)


def _to_model(file: _CellFile, path: Path) -> CellModel:
    def axis(key: str, values: list[float]) -> Floats:
        if np.any(np.diff(values) <= 0):
            raise InputError(f"{path}: {key}: values must rise. Sort them and their tables.")
        return np.array(values)

    temperature_c = axis("temperature_c", file.temperature_c)
    soc = axis("circuit.soc_pct", file.circuit.soc_pct) / 100
    ocv_soc = axis("ocv.soc_pct", file.ocv.soc_pct) / 100

    def table(key: str, values: _Table, knots: Floats = soc, least: float = 0.0) -> Floats:
        shape = (len(temperature_c), len(knots))
        try:
            result = np.broadcast_to(np.array(values, dtype=float), shape).copy()
        except ValueError:
            raise InputError(
                f"{path}: {key}: give one number, {shape[1]} numbers (one per SoC), "
                f"or {shape[0]} such rows (one per temperature)."
            ) from None
        if result.min() < least:
            raise InputError(f"{path}: {key}: values must be at least {least:g}.")
        return result

    ocv_v = table("ocv.voltage_v", file.ocv.voltage_v, ocv_soc)
    if np.diff(ocv_v).min() < 0:
        raise InputError(f"{path}: ocv.voltage_v: must not fall as SoC rises. Check its order.")
    if file.voltage_min_v >= file.voltage_max_v:
        raise InputError(f"{path}: voltage_min_v must be below voltage_max_v.")
    circuit = file.circuit
    sigma = file.uncertainty
    return CellModel(
        description=file.description,
        capacity_ah=file.capacity_ah,
        coulombic_efficiency=file.coulombic_efficiency,
        voltage_min_v=file.voltage_min_v,
        voltage_max_v=file.voltage_max_v,
        hysteresis_rate=circuit.hysteresis_rate,
        net_hysteresis=circuit.net_hysteresis,
        temperature_c=temperature_c,
        ocv_soc=ocv_soc,
        ocv_v=ocv_v,
        soc=soc,
        r0_ohm=table("circuit.r0_ohm", circuit.r0_ohm, least=1e-9),
        branch_ohm=tuple(table("branches.r_ohm", b.r_ohm) for b in file.branches),
        branch_tau_s=tuple(table("branches.tau_s", b.tau_s, least=0.01) for b in file.branches),
        hysteresis_v=table("circuit.hysteresis_v", circuit.hysteresis_v),
        instant_hysteresis_v=table("circuit.instant_hysteresis_v", circuit.instant_hysteresis_v),
        uncertainty=Uncertainty(
            bias_v=table("uncertainty.bias_v", sigma.bias_v),
            noise_v=table("uncertainty.noise_v", sigma.noise_v),
            bias_span=sigma.bias_span_pct / 100,
            capacity=sigma.capacity_pct / 100,
            polarisation=sigma.polarisation_pct / 100,
            soc=sigma.soc_pct / 100,
        ),
    )


def cell_text(model: CellModel) -> str:
    sigma = model.uncertainty
    branches = zip(model.branch_tau_s, model.branch_ohm, strict=True)
    document = {
        "format_version": FORMAT_VERSION,
        "description": model.description,
        "capacity_ah": model.capacity_ah,
        "coulombic_efficiency": model.coulombic_efficiency,
        "voltage_min_v": model.voltage_min_v,
        "voltage_max_v": model.voltage_max_v,
        "temperature_c": model.temperature_c,
        "ocv": {"soc_pct": 100 * model.ocv_soc, "voltage_v": model.ocv_v},
        "circuit": {
            "soc_pct": 100 * model.soc,
            "r0_ohm": model.r0_ohm,
            "hysteresis_rate": model.hysteresis_rate,
            "net_hysteresis": model.net_hysteresis,
            "hysteresis_v": model.hysteresis_v,
            "instant_hysteresis_v": model.instant_hysteresis_v,
        },
        "branches": [{"tau_s": tau_s, "r_ohm": r_ohm} for tau_s, r_ohm in branches],
        "uncertainty": {
            "soc_pct": 100 * sigma.soc,
            "capacity_pct": 100 * sigma.capacity,
            "polarisation_pct": 100 * sigma.polarisation,
            "bias_span_pct": 100 * sigma.bias_span,
            "bias_v": sigma.bias_v,
            "noise_v": sigma.noise_v,
        },
    }
    return tomlkit.dumps(_rounded(document))


def _rounded(value: Any) -> Any:
    """A table has a row a line, and one that is the same throughout is a single number."""
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    if not isinstance(value, float | np.ndarray):
        return value
    array = np.asarray(value)
    if array.ndim == 0 or (array.ndim == 2 and np.ptp(array) == 0):
        return float(f"{array.flat[0]:.6g}")
    if array.ndim == 1:
        return [float(f"{number:.5g}") for number in array]
    return tomlkit.item(list(map(_rounded, array))).multiline(True)
