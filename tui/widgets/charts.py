"""Graphs and meters."""

from collections.abc import Sequence
from typing import NamedTuple

from textual.content import Content
from textual.geometry import Size
from textual.widget import Widget

from tui.widgets.text import clean

_BLOCKS = " ▁▂▃▄▅▆▇█"


class Graph(Widget):
    """Bars from zero, the newest at the right, stronger in colour towards the top."""

    def __init__(self, title: str, unit: str, colour: str, *, id: str) -> None:
        super().__init__(id=id)
        self._heading, self._unit, self._colour = title, unit, colour
        self.values: list[float] = []
        self.border_title = title

    def show(self, values: Sequence[float]) -> None:
        if (recent := list(values)[-max(self.size.width, 1) :]) != self.values:
            self.values = recent
            self.border_title = (
                f"{self._heading}: {_figure(recent[-1])} {self._unit}" if recent else self._heading
            )
            self.border_subtitle = f"peak {_figure(max(recent))}" if any(recent) else None
            self.refresh()

    def render(self) -> Content:
        width, height = self.size
        values = self.values[-width:]
        peak = max(values, default=0) or 1
        levels = [max(round(value / peak * height * 8), 1) for value in values]
        lines = [
            Content.styled(
                "".join(_BLOCKS[min(max(level - 8 * row, 0), 8)] for level in levels).rjust(width),
                f"{self._colour} {55 + 45 * (row + 1) // height}%",
            )
            for row in reversed(range(height))
        ]
        return Content("\n").join(lines)


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 or not value else f"{value:.2f}"


class Reading(NamedTuple):
    label: str
    share: float
    text: str
    more_is_worse: bool = True


class Meters(Widget):
    def __init__(self, title: str, *, id: str) -> None:
        super().__init__(id=id)
        self.border_title = title
        self.readings: list[Reading] = []

    def show(self, readings: list[Reading]) -> None:
        resized, self.readings = len(readings) != len(self.readings), readings
        self.refresh(layout=resized)

    def get_content_height(self, container: Size, viewport: Size, width: int) -> int:
        return len(self.readings)

    def render(self) -> Content:
        label_width = min(max((len(r.label) for r in self.readings), default=0), self.size.width // 3)
        text_width = max((len(reading.text) for reading in self.readings), default=0)
        width = max(self.size.width - label_width - text_width - 2, 1)
        lines = []
        for label, share, text, more_is_worse in self.readings:
            filled = round(min(max(share, 0), 1) * width)
            colour = (
                "$success" if share < 0.75 or not more_is_worse else "$warning" if share < 0.9 else "$error"
            )
            name = Content(clean(label)).truncate(label_width, ellipsis=True, pad=True)
            bar = [("━" * filled, colour), ("━" * (width - filled), "$foreground 15%")]
            lines.append(Content.assemble(name, " ", *bar, " ", text.rjust(text_width)))
        return Content("\n").join(lines)
