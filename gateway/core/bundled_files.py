"""The cells, profiles, DBC files and page files that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package; a checkout keeps them beside it.
_ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

CELLS = _ROOT / "config" / "cells"
PROFILES = _ROOT / "config" / "profiles"
PRESETS = _ROOT / "config" / "presets"
DBCS = _ROOT / "dbc"
STATIC = _PACKAGE / "outputs" / "web" / "static"


def by_name(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.iterdir())}
