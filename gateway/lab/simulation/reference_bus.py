"""The reference bus: its DBC for any number of cells, and its frames."""

from collections.abc import Sequence

from gateway.core.crc import crc

PACK_ID = 0x100
CELLS_ID = 0x110
TEMPERATURES_ID = 0x120
PER_FRAME = 3
CELLS_PER_SENSOR = 4
CELL_STEP_V = 0.0005
CURRENT_STEP_A = 0.01
_CRC = crc(8, 0x1D, 0xFF, False, 0xFF)


def sensor_count(cell_count: int) -> int:
    return -(-cell_count // CELLS_PER_SENSOR)


def signal_line(name: str, layout: str, scale: float, unit: str = "") -> str:
    return f' SG_ {name} : {layout} ({scale:g},0) [0|0] "{unit}" Gateway'


def dbc_text(cell_count: int) -> str:
    def paged(name: str, count: int, sign: str, scale: float, unit: str) -> list[str]:
        return [signal_line("Page M", "0|10@1+", 1)] + [
            signal_line(
                f"{name}_{n + 1:03} m{n // PER_FRAME}",
                f"{10 + 14 * (n % PER_FRAME)}|14@1{sign}",
                scale,
                unit,
            )
            for n in range(count)
        ]

    guard = [signal_line("Counter", "52|4@1+", 1), signal_line("Crc", "56|8@1+", 1), ""]
    lines = [
        *('VERSION ""', "", "NS_ :", "", "BS_:", "", "BU_: BMS Gateway", ""),
        f"BO_ {PACK_ID} Pack: 8 BMS",
        signal_line("PackCurrent", "0|22@1-", CURRENT_STEP_A, "A"),
        signal_line("PackVoltage", "22|20@1+", 0.01, "V"),
        signal_line("BmsSoc", "42|10@1+", 0.1, "%"),
        *guard,
        f"BO_ {CELLS_ID} CellVoltages: 8 BMS",
        *paged("Cell", cell_count, "+", CELL_STEP_V, "V"),
        *guard,
        f"BO_ {TEMPERATURES_ID} Temperatures: 8 BMS",
        *paged("Temp", sensor_count(cell_count), "-", 0.1, "degC"),
        *guard,
        'CM_ "Reference bus of bms-gateway. Discharge is positive. Crc is CRC-8/SAE-J1850 of '
        'bytes 0 to 6.";',
    ]
    return "\n".join(lines) + "\n"


def _seal(bits: int, counter: int) -> bytes:
    data = (bits | (counter & 15) << 52).to_bytes(7, "little")
    return data + bytes([_CRC(data)])


def pack_frame(current_a: float, voltage_v: float, soc_pct: float, counter: int) -> bytes:
    current = round(current_a / CURRENT_STEP_A) & (1 << 22) - 1
    return _seal(
        current | (round(voltage_v * 100) & (1 << 20) - 1) << 22 | round(soc_pct * 10) << 42,
        counter,
    )


def paged_frame(page: int, values: Sequence[float], step: float, counter: int) -> bytes:
    """Slots beyond the last value carry "not available"."""
    raw = [round(value / step) & 0x3FFF for value in values] + [0x3FFF] * PER_FRAME
    return _seal(page | raw[0] << 10 | raw[1] << 24 | raw[2] << 38, counter)
