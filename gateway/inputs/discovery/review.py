"""A mapped pack and its first frames in; what they show to be wrong with its settings, out."""

from dataclasses import replace
from typing import get_args

import numpy as np

from gateway.core.model import plausibility
from gateway.core.model.plausibility import NO_TRACE, Doubt, Stated, Trace
from gateway.core.values.description import Basis
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.decoding.routes import Routes
from gateway.inputs.can.frame import Frames, identifier
from gateway.inputs.discovery.instances import find_instances
from gateway.inputs.discovery.profiles import fitting_profiles
from gateway.inputs.discovery.survey import Survey


def advise_on_senders(mapping: Mapping, frames: Frames, is_heard: bool) -> str | None:
    """Where the pack's identifiers are nobody's on this bus, or those of several batteries."""
    if not len(frames) or mapping.pack.instance:
        return None
    if not is_heard:
        for fit in fitting_profiles(Survey([frames])):
            offset = f" and id_offset = {fit.pack.id_offset}" * bool(fit.pack.id_offset)
            return f'This bus fits a built-in profile: set profile = "{fit.name}"{offset}.'
        return None
    # The survey knows a message by the DBC's identifier.
    owner = Routes(mapping).owners(frames)
    dbc_ids = [
        identifier(m.message.frame_id, m.message.is_extended_frame) for m in mapping.messages
    ]
    own = replace(frames[owner >= 0], can_id=np.array(dbc_ids)[owner[owner >= 0]])
    mapped = (source.entry for source in mapping.sources)
    instances = find_instances(mapping.catalogue, Survey([own]), mapped)
    return instances.text if instances else None


def review(mapping: Mapping, frames: Frames) -> list[Doubt]:
    pack = mapping.pack
    readings = Decoder(mapping).decode(frames)[0]

    def trace(role: Role) -> Trace:
        found = readings.only(role)
        return found.time_s, found.value

    bases = trace(Role.BASIS)[1]
    counts = trace(Role.SERIES)[1]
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
