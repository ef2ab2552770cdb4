"""What drafting costs on this machine, measured as it runs."""

from typing import Literal

Source = Literal["lookup", "model"]

# Hopeful on purpose: a size is tried once, and then judged by what it took.
_HOPED_PER_TOKEN: dict[Source, float] = {"lookup": 0.05, "model": 0.2}
_STALE_STEPS = 64
_RETURN_OF_HOPE = 0.0005


class Costs:
    """Step times as multiples of a plain step's, which hold as the context grows and the times do not."""

    def __init__(self) -> None:
        self._width = 0
        self._plain_seconds = 0.0
        self._since_plain = 0
        self._measured: dict[tuple[Source, int, int], float] = {}

    def knows(self, width: int) -> bool:
        return width == self._width and self._since_plain < _STALE_STEPS

    def of(self, source: Source, width: int, drafted: int) -> float:
        hoped = 1 + _HOPED_PER_TOKEN[source] * drafted / width
        if (measured := self._measured.get((source, width, drafted))) is None:
            smaller = (
                cost
                for (s, w, size), cost in self._measured.items()
                if (s, w) == (source, width) and size < drafted
            )
            return max([hoped, *smaller])
        # So that one unlucky measurement is not final.
        self._measured[source, width, drafted] += _RETURN_OF_HOPE * (hoped - measured)
        return measured

    def plain_step(self, width: int, seconds: float) -> None:
        if width == self._width:  # a hiccup is always a delay, so trust a faster time more than a slower one
            seconds = self._plain_seconds + (0.5 if seconds < self._plain_seconds else 0.1) * (
                seconds - self._plain_seconds
            )
        self._width, self._plain_seconds, self._since_plain = width, seconds, 0

    def drafted_step(self, source: Source, width: int, drafted: int, seconds: float) -> None:
        self._since_plain += 1
        cost = min(seconds / self._plain_seconds, 2 + 2 * drafted)
        self._measured[source, width, drafted] = (
            0.7 * self._measured.get((source, width, drafted), cost) + 0.3 * cost
        )
