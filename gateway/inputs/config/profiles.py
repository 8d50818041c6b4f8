"""A pack's table laid over the built-in profile that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gateway.core import bundled_files
from gateway.core.errors import InputError, suggest
from gateway.core.values.section import as_list
from gateway.inputs.config.documents import CONFIG_VERSION, read_toml, validate
from gateway.inputs.config.pack import Pack


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Keys match whatever their case, since environment variables have none to speak of."""
    merged = dict(base)
    spelling = {key.lower().replace("-", "_"): key for key in base}
    for key, value in overrides.items():
        known = spelling.get(key.lower().replace("-", "_"), key)
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(known), Mapping)
        merged[known] = merge(merged[known], value) if both_tables else value
    return merged


def completed(pack: dict[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """Lay the pack over its profile, and find its files beside the config or built in."""
    if isinstance(name := pack.get("profile"), str):
        profiles = bundled_files.by_name(bundled_files.PROFILES)
        if name.lower() not in profiles:
            raise InputError(f"{source}: no profile '{name}'. {suggest(name, profiles)}")
        base = read_toml(profiles[name.lower()], CONFIG_VERSION)
        del base["format_version"]
        if "cell" in pack:
            base.pop("any_chemistry", None)
        pack = merge(base, pack)

    def locate(file: Any) -> Any:
        if not isinstance(file, str):
            return file
        beside = folder / Path(file).expanduser()
        built_in = bundled_files.DBCS / file
        return str(built_in if built_in.is_file() and not beside.exists() else beside)

    if "dbc" in pack:
        pack["dbc"] = [locate(file) for file in as_list(pack["dbc"])]
    if isinstance(cell := pack.get("cell"), str) and (
        (folder / cell).is_file() or cell.lower().endswith(".toml")
    ):
        pack["cell"] = str((folder / Path(cell).expanduser()).absolute())
    return pack


def profile_pack(name: str) -> Pack:
    return validate(Pack, completed({"profile": name}, Path(), name), name)
