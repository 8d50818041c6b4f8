"""What the demo shows in the terminal: the page's own answers, beside the simulator's truth."""

from collections import defaultdict
from statistics import fmean

from rich.table import Table
from rich.text import Text

from gateway.app.demo import story
from gateway.outputs.web.answers import answers
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.wording import BAND_SIGMAS, Answer

_STYLES = {"good": "bold green", "note": "bold", "act": "bold red"}


class Screen:
    introduction = (
        f"A simulated home battery of {story.CELL_COUNT} cells, sped up: "
        f"{story.LENGTH_S / story.DAY_S:.0f} days in under a minute.\n"
        "The gateway is told only its nameplate and voltage limits. Ctrl-C stops it."
    )

    def __init__(self, charts: PackCharts) -> None:
        self._charts = charts
        self._truth = story.Truth(0.0, 0.0, 0.0, 0.0)
        self._bands_by_day: dict[int, list[float]] = defaultdict(list)

    def follow(self, truth: story.Truth) -> None:
        """After the charts have taken the reports up to that moment."""
        self._truth = truth
        if truth.time_s < story.LENGTH_S:
            self._bands_by_day[int(truth.time_s // story.DAY_S)].append(self._band_pct())

    def line(self) -> str:
        _, _, weakest, sensors = answers(self._charts)
        found = [
            f"{title}: {answer.headline.lower()}"
            for title, answer in (("in doubt", sensors), ("weakest", weakest))
            if answer.level == "act"
        ]
        return (
            f"{self._clock()}   true SoC {100 * self._truth.soc:5.1f} %   "
            f"estimated {self._estimate():>15}   {'; '.join(found)}"
        ).rstrip()

    def panel(self) -> Table:
        state = self._charts.latest["state"]
        bus = self._charts.latest["bus"]
        _, learned, weakest, sensors = answers(self._charts)
        days = ", ".join(f"±{fmean(bands):.1f}" for bands in self._bands_by_day.values())
        has_frozen = self._truth.time_s >= story.FROZEN_FROM_S
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        for title, value in (
            ("Simulated time", self._clock()),
            ("True SoC", f"{100 * self._truth.soc:.1f} %"),
            ("Estimated", f"[bold green]{self._estimate()}[/] (95 % band, {state['quality']})"),
            ("The BMS says", f"{state['bms_soc_pct']:.1f} %"),
            ("Band, day by day", f"{days} points; at first ±{self._bands_by_day[0][0]:.0f}"),
            (
                "Learned",
                _beside(
                    learned,
                    f"{self._truth.usable_ah:.1f} Ah are usable, and the smallest cell has "
                    f"{100 * self._truth.smallest_ah / story.RATED_AH:.0f} % of its rated capacity",
                ),
            ),
            (
                "Sensor in doubt",
                _beside(
                    sensors,
                    f"the reading of cell {story.FROZEN_CELL} has frozen"
                    if has_frozen
                    else "none yet",
                ),
            ),
            (
                "Weakest cell",
                _beside(
                    weakest,
                    f"cell {story.WEAK_CELL} leaks {100 * story.LEAK_PER_DAY:.1f} points a day",
                ),
            ),
            (
                "Faults caught",
                f"{bus['missing']} frames missing, {bus['corrupt']} corrupt, {bus['duplicates']} "
                f"doubled, of {bus['frames']}",
            ),
        ):
            table.add_row(title, value)
        return table

    def _band_pct(self) -> float:
        return float(BAND_SIGMAS * self._charts.latest["state"]["soc_sigma_pct"])

    def _estimate(self) -> str:
        return f"{self._charts.latest['state']['soc_pct']:.1f} ± {self._band_pct():.1f} %"

    def _clock(self) -> str:
        minutes = round((self._truth.time_s + story.FIRST_HOUR * story.HOUR_S) / 60)
        return f"day {minutes // 1440 + 1}, {minutes // 60 % 24:02}:{minutes % 60:02}"


def _beside(answer: Answer, truth: str) -> Text:
    return Text.assemble(
        (f"{answer.headline}. ", _STYLES[answer.level]),
        " ".join(answer.details[:2]),
        (f"\nIn truth: {truth}.", "dim"),
    )
