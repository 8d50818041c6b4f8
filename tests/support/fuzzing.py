"""What the fuzz targets share.

pip install atheris; python -m tests.support.fuzz_logs -max_total_time=600
"""

import sys
import tempfile
import warnings
from pathlib import Path


def fuzz(read_anything, seeds, packages=("gateway.inputs",)):
    """`read_anything` takes content and a scratch path. A NumPy warning counts as a crash."""
    import atheris

    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder) / "corpus").mkdir()
        for number, seed in enumerate(seeds):
            (corpus / str(number)).write_bytes(seed)
        for name, module in list(sys.modules.items()):
            if name.startswith(packages):
                _instrument(atheris, module, name)
        atheris.Setup([*sys.argv, str(corpus)], lambda c: read_anything(c, Path(folder) / "input"))
        atheris.Fuzz()


def _instrument(atheris, holder, module_name):
    for member in vars(holder).values():
        if getattr(member, "__module__", None) == module_name:
            member = getattr(member, "__wrapped__", member)
            if isinstance(member, type):
                _instrument(atheris, member, module_name)
            elif hasattr(member, "__code__"):
                atheris.instrument_func(member)
