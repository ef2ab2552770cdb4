"""What drafting costs on this machine, measured as it runs."""

import math
from typing import Literal, NamedTuple

Source = Literal["lookup", "model"]

# After a change of shape, llama.cpp builds a new graph, and CUDA runs it twice before it can replay it.
_SETTLING_STEPS = 2
# This far into a run of one shape, a change in its time is the context's growth, which slows every shape.
_JUDGING_STEPS = 8
# Hopeful on purpose: a shape is tried, and then judged by what it took.
_HOPED_PER_TOKEN = 0.05
_HOPED_OF_LINEAR = 0.6  # a size beside a measured one, against growing in proportion
_RETURN_OF_HOPE = 0.0005
# A plain step is timed again after this many others, and each time after twice as many.
_FIRST_CHECK, _MAX_CHECK = 32, 512


class Shape(NamedTuple):
    """Of a step in which every sequence streams."""

    width: int
    drafted: int = 0
    passes: int = 1
    source: Source | None = None


def _graph(shape: Shape | None) -> object:
    return shape and shape[:3]


class Costs:
    """Step times as multiples of a plain step's, which hold as the context grows and the times do not."""

    def __init__(self) -> None:
        self._measured: dict[tuple[int, Source | None], dict[Shape, float]] = {}
        self._seen: set[Shape] = set()
        self._last: Shape | None = None
        self._last_seconds = 0.0
        self._same_shape = self._same_graph = 0  # steps before the last
        self._settling: list[float] = []  # the times of the latest plain steps that had not settled
        self._change = 0.0  # what such a step costs beyond the usual
        self._width = 0  # for which the next is known; 0 for none
        self._plain_seconds = 0.0
        self._inferred = False  # from a drafted step's time
        self._since_plain, self._patience = 0, _FIRST_CHECK

    def _like(self, shape: Shape) -> dict[Shape, float]:
        return self._measured.setdefault((shape.width, shape.source), {})

    def can_judge(self, shape: Shape) -> bool:
        """If not, plain steps must be timed first."""
        known = shape.width == self._width or shape in self._like(shape)
        return known and self._since_plain < self._patience

    def of(self, shape: Shape, steps: float) -> float:
        """Of one step, with its share of changing to this shape for that many."""
        changing = _SETTLING_STEPS * self._change / steps if _graph(shape) != _graph(self._last) else 0
        if not shape.source:
            return 1 + changing
        measured = self._like(shape)
        hoped = 1 + _HOPED_PER_TOKEN * shape.drafted / shape.width + (shape.passes - 1) / 2
        if shape in measured:  # so that one unlucky measurement is not final
            measured[shape] += _RETURN_OF_HOPE * (hoped - measured[shape])
            return measured[shape] + changing
        if alike := [other for other in measured if other.passes <= shape.passes]:
            nearest = min(alike, key=lambda other: abs(other.drafted - shape.drafted))
            share = shape.drafted / nearest.drafted
            hoped = max(hoped, 1 + (measured[nearest] - 1) * max(share * _HOPED_OF_LINEAR, share >= 1))
        elif shape.source == "model" and shape.drafted > shape.width:
            return math.inf  # one guess each is the cheapest way to find out
        return hoped + changing

    def of_going_back(self, shape: Shape, cost: float) -> float:
        """Through a copy. The accepted tokens are decoded again, in a pass apart from other streams."""
        return (cost - 1) / 2 + (shape.width > 1)

    def observe(self, shape: Shape | None, seconds: float) -> None:
        """None is a step of another kind, after which the context may be of any length."""
        self._same_shape = self._same_shape + 1 if shape == self._last else 0
        self._same_graph = self._same_graph + 1 if _graph(shape) == _graph(self._last) else 0
        # A hiccup is always a delay, and seldom comes twice running.
        earlier, self._last, self._last_seconds = self._last_seconds, shape, seconds
        seconds = min(seconds, earlier) if self._same_shape else seconds
        if not shape:
            self._width = 0
        elif shape not in self._seen:  # a driver may have compiled something for it
            self._seen.add(shape)
            self._settling = []
        elif shape.source:
            self._drafted_step(shape, seconds)
        else:
            self._plain_step(shape.width, seconds)

    def _plain_step(self, width: int, seconds: float) -> None:
        if self._same_graph < _SETTLING_STEPS:
            self._settling = [*self._settling[: self._same_graph], seconds]
            return
        self._rescale(width, seconds, inferred=False)
        for slower in self._settling:
            self._change += 0.25 * (min(max(slower / self._plain_seconds - 1, 0), 2) - self._change)
        if self._since_plain >= self._patience:
            self._patience = min(2 * self._patience, _MAX_CHECK)
        self._settling, self._since_plain = [], 0

    def _drafted_step(self, shape: Shape, seconds: float) -> None:
        self._since_plain += 1
        measured, settled = self._like(shape), self._same_graph >= _SETTLING_STEPS
        comparable = shape.width == self._width
        if settled and shape in measured and (self._same_shape >= _JUDGING_STEPS or not comparable):
            self._rescale(shape.width, seconds / measured[shape], inferred=True)
        elif comparable and (settled or shape.source == "lookup"):  # whose guesses come and go
            cost = seconds / self._plain_seconds - (0 if settled else self._change)
            cost = min(max(cost, 1), 2 + 2 * shape.drafted)
            measured[shape] = _smoothed(measured.get(shape, cost), cost)

    def _rescale(self, width: int, seconds: float, *, inferred: bool) -> None:
        if width == self._width and (inferred or not self._inferred):
            seconds = _smoothed(self._plain_seconds, seconds)
        self._width, self._plain_seconds, self._inferred = width, seconds, inferred


def _smoothed(earlier: float, latest: float) -> float:
    return earlier + (0.5 if latest < earlier else 0.25) * (latest - earlier)
