"""A mapped pack and its first frames in; what they show to be wrong with its settings, out."""

from typing import get_args

import numpy as np

from gateway.cell import plausibility
from gateway.cell.plausibility import NO_TRACE, Doubt, Stated, Trace
from gateway.decoding.decoder import Decoder
from gateway.decoding.mapping import Mapping
from gateway.sources.frame import Frames
from gateway.values.description import Basis
from gateway.values.readings import Role


def review(mapping: Mapping, frames: Frames) -> list[Doubt]:
    pack, readings = mapping.pack, Decoder(mapping).decode(frames)[0]

    def trace(role: Role) -> Trace:
        found = readings.only(role)
        return found.time_s, found.value

    bases, counts = trace(Role.BASIS)[1], trace(Role.SERIES)[1]
    basis = get_args(Basis)[int(bases[-1])] if len(bases) else mapping.basis
    if basis == "cells":
        cells = np.unique(readings.only(Role.CELL).index)
        series = len(cells) or len(mapping.of_role(Role.CELL))
    else:
        series = int(counts[-1]) if len(counts) else pack.series or 0
    stated = Stated(
        plausibility.library_name(mapping.model),
        mapping.model.capacity_ah,
        series or 1,
        pack.limits.cell_min_v,
        pack.limits.cell_max_v,
        pack.parallel,
    )
    return plausibility.doubts(
        stated,
        NO_TRACE if basis == "pack_voltage" else trace(Role.CELL),
        NO_TRACE if basis == "cells" or not series else trace(Role.PACK_VOLTAGE),
        trace(Role.CURRENT),
    )
