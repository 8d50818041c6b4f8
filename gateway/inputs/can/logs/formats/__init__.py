"""The text formats of logs. Each module has `layout`, which looks at a log's first lines.

To add a format, write such a module and list it here.
"""

from gateway.inputs.can.logs.formats import (
    adapter,
    asc,
    busmaster,
    candump,
    candump_screen,
    canhacker,
    crtd,
    table,
    trc,
)
from gateway.inputs.can.logs.layout import Format

FORMATS: dict[str, Format] = {
    "Vector ASC": asc.layout,
    "PEAK TRC": trc.layout,
    "BusMaster": busmaster.layout,
    "CSV": table.layout,
    "candump": candump.layout,
    "candump screen": candump_screen.layout,
    "CRTD": crtd.layout,
    "CANHacker": canhacker.layout,
    "adapter text": adapter.layout,
}
