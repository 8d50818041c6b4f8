"""Versioned TOML documents, validated with messages that name the key and the remedy."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from gateway.core.errors import InputError, suggest
from gateway.core.values.section import fold_keys
from gateway.inputs.files import read_text

CONFIG_VERSION = 1
MAX_DOCUMENT_MB = 4
Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: Path, newest_version: int) -> dict[str, Any]:
    text = read_text(path, MAX_DOCUMENT_MB)
    try:
        data: dict[str, Any] = fold_keys(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}. {_remedy(text, error)}") from None
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply. Correct them.") from None
    version = data.get("format_version", 1)
    if isinstance(version, int) and version > newest_version:
        raise InputError(
            f"{path}: format_version {version} is newer than this release reads "
            f"({newest_version}). Upgrade bms-gateway."
        )
    return data


def _remedy(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Names a character such as a no-break space, which looks right on the screen."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f"Replace the {unicodedata.name(found, 'character').lower()} there."
    return "Correct that line."


def validate(model: type[Model], data: Mapping[str, Any], source: object) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
    place = [str(part) for part in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        text = f"unknown key. {suggest(place[-1], _keys_at(model, place[:-1]))}"
    elif problem["type"] == "missing":
        text = "this key is required. Add it."
    else:
        text = problem["msg"].removeprefix("Value error, ").rstrip(".") + "."
    raise InputError(f"{source}: {'.'.join(place)}{': ' if place else ''}{text}")


def _keys_at(model: type[BaseModel], place: list[str]) -> list[str]:
    named_table = False
    for part in place:
        if named_table:
            named_table = False
        elif part in model.model_fields:
            annotation = model.model_fields[part].annotation
            named_table = getattr(annotation, "__origin__", None) is dict
            model = _model_in(annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def files_named_in(value: Any) -> list[Path]:
    """Every existing file that validated settings point to: DBCs, cell files, keys, passwords."""
    if isinstance(value, str | Path):
        return [Path(value)] if os.path.isfile(value) else []  # noqa: PTH113, any text may come
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    parts = value if isinstance(value, list) else []
    return [file for part in parts for file in files_named_in(part)]
