"""What the demo shows in the terminal."""

from collections import Counter, deque
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from gateway.monitor.payloads import Report


class Screen:
    """Takes reports, and shows the newest state in the terminal."""

    def __init__(self) -> None:
        self.latest: dict[str, Any] = {}
        self._events: deque[str] = deque(maxlen=4)

    def add(self, report: Report) -> None:
        self.latest[report.kind] = report.payload
        if report.kind == "events":
            self._events.append(report.payload["text"])

    def line(self, true_soc: float) -> str:
        state, bus = self.latest["state"], self.latest["bus"]
        return (
            f"true SoC {100 * true_soc:5.1f} %   estimated {state['soc_pct']:5.1f} ± "
            f"{1.96 * state['soc_sigma_pct']:.1f} %   "
            f"{state['current_a']:6.1f} A   {bus['missing']} missing, {bus['corrupt']} corrupt"
        )

    def panel(self, true_soc: float, injected: Counter[str]) -> Group:
        if "state" not in self.latest:
            return Group("Waiting for the first sweep...")
        state, bus = self.latest["state"], self.latest["bus"]

        def listed(counts: dict[str, int]) -> str:
            return ", ".join(f"{name} {count}" for name, count in sorted(counts.items())) or "none"

        table = Table.grid(padding=(0, 3))
        for title, value in (
            ("True SoC", f"{100 * true_soc:.1f} %"),
            (
                "Estimated",
                f"[bold green]{state['soc_pct']:.1f} ± {1.96 * state['soc_sigma_pct']:.1f} %[/] "
                f"(95 % band, {state['quality']})",
            ),
            ("The BMS says", f"{state['bms_soc_pct']:.1f} %"),
            (
                "Cells",
                f"{state['soc_min_pct']:.1f} to {state['soc_max_pct']:.1f} %, "
                f"{state['cell_min_v']:.3f} to {state['cell_max_v']:.3f} V",
            ),
            ("Pack", f"{state['voltage_v']:.1f} V, {state['current_a']:.1f} A"),
            ("Faults injected", listed(injected)),
            (
                "Faults caught",
                f"{bus['missing']} missing, {bus['corrupt']} corrupt, {bus['duplicates']} "
                f"duplicates in {bus['frames']} frames",
            ),
            ("Caught by", listed(bus["causes"])),
        ):
            table.add_row(title, value)
        return Group(table, "", *(Text(text, style="dim") for text in self._events))
