"""Keeps asammdf unloaded until an MF4 file is read.

Where it is installed, importing python-can imports it, and pandas with it: about 55 MB.
"""

import importlib
import sys
from typing import Any


def defer_asammdf() -> None:
    """Call it before python-can or cantools is imported."""
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]


def mf4_reader(stream: Any) -> Any:
    """python-can's reader. It raises NotImplementedError if asammdf is not installed."""
    if sys.modules.get("asammdf") is None:
        sys.modules.pop("asammdf", None)
    module = importlib.import_module("can.io.mf4")
    return (module if module.asammdf else importlib.reload(module)).MF4Reader(stream)
