"""Fuzzes the readers of tables, titles, lab files and history. See `fuzzing`."""

from contextlib import suppress

import numpy as np

from gateway.core.errors import InputError
from gateway.inputs.tables.cycler import Hints, read_ocv_table, read_recording
from gateway.inputs.tables.history.steps import stepped_rows
from tests.support.fuzzing import fuzz
from tests.support.histories import open_history

SEEDS = [
    b"Time,Current(A),Voltage(V),Temp(C),soc_ref\n0,0,4.1,25,1\n1,2.5,4.0,25,.9\n9,1,4,25,.8\n",
    b"Date;Time;I;U;State\n;;[mA];[mV];\n1.2.24;23:59:59;1,5;3700;D\n2.2.24;0:00:01;2 A;3,6 V;C\n",
    "序号,总时间,电流（mA）,电压(V),温度(℃)\n1,0:00:00,5,4.0,25\n2,0:00:01,9,4.0,25\n".encode(
        "gbk"
    ),
    b"SoC (%)\tOCV (mV)\tT/K\n100\t4100\t298\n50\t3700\t298\n0\t3300\t298\n",
    b"epoch time,SOC,Pack Volts,Pack Amps,Pack T1 F,CP1,CP2\n"
    b"1509371678,672929,7.9,25,71,-3950,3951\n"
    b"1509371683,672139,7.9,-5,none,3979,0\n1509381683,672139,7.9,-5,70,3979,3980\n",
    b"t,charge current,discharge current,min cell v,max cell v,pack v\n"
    b"0,0,5,3.2,3.3,52\n1,,,3.2,3.3,\n2,3,0,,,\n3,,,,,53\n",
    b"entity_id,state,last_changed\nsensor.current,1.5,2024-03-04T10:00:00Z\n"
    b"sensor.current,unknown,2024-03-04T10:00:20Z\nsensor.current,2,2024-03-04T10:00:30Z\n"
    b"sensor.cell_1,3.3,2024-03-04T10:00:00Z\nsensor.cell_1,3.2,2024-03-04T10:00:10Z\n",
    b"#datatype,x\n,table,_time,_value,_field,_measurement,cell\n,0,1,3.3,voltage,V,1\n"
    b",0,5,3.4,voltage,V,1\n\n,table,_time,_value,_field,_measurement,cell\n,1,1,2,current,A,\n",
    b"timestamp,Charger [2],Monitor [5],,\nBerlin,Current,Voltage,Power,Status\n,A,V,kW,\n"
    b"2025-10-26 02:30,1,13.2,0.1,Charge\n2025-10-26 02:00,1,13.1,0.2,Dischg\n"
    b"2025-10-26 02:30,0,65535,0.3,Dischg\n2025-10-26 03:00,0,13,0,Idle\n",
    b'time,pack,"A {entity_id: bms_current}",cell 1\n507005950,a,1,3.3\n507010000,a,9,3.2\n'
    b"507010010,a,1,3.3\n507010020,a,9,3.2\n",
    b"entity_id,state,last_changed\nsensor.power,1,2024-03-04T10:00:00Z\n"
    b"sensor.power,,2024-03-04T11:00:00Z\nsensor.power,90,2024-03-04T12:00:00Z\n"
    b"sensor.cell_1,3.3,2024-03-04T10:00:00Z\nsensor.cell_1,3.2,2024-03-04T12:00:00Z\n",
]


def read_anything(content, path):
    """Only a clear refusal may stop a reader."""
    path.write_bytes(content)
    hints = Hints(capacity_ah=50 if len(content) % 2 else None)
    with suppress(InputError):
        recording = read_recording(path, hints, lambda text: None)
        assert (np.diff(recording.time_s) >= 0).all()
        assert np.isfinite(recording.temperature_c).all()
    with suppress(InputError):
        assert np.isfinite(read_ocv_table(path, hints, lambda text: None)).all()
    with suppress(InputError):
        history = open_history(path, note=lambda text: None)
        for rows in history.blocks():
            assert (np.diff(rows.time_s) > 0).all()
            assert np.isfinite(rows.current_a).all()
            assert {len(cell_v) for cell_v in rows.cells_v} == {len(rows.time_s)}
            assert stepped_rows(rows, 50, None, rows.time_s[0])[[0, -1]].all()


if __name__ == "__main__":
    fuzz(read_anything, SEEDS)
