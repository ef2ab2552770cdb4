"""How every race is run and scored."""

import statistics
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

from appliance.bench.server_process import OwnServer, ServerProcess
from appliance.bench.workloads import Result, Workload, race
from appliance.engine.fit.placement import Forecast
from appliance.engine.stats import EngineStats
from appliance.errors import ApplianceError


def _speedup(workload: Workload, ours: float, theirs: float) -> float:
    return theirs / ours if workload.unit == "s" else ours / theirs


@dataclass(eq=False)
class Side:
    server: ServerProcess  # not started yet
    flags: str = ""  # what sets it apart from the others in its column
    results: dict[str, list[Result]] = field(default_factory=dict)  # by workload
    megabytes: float = 0  # resident, at the end
    plan: str = ""  # only Appliance has these three
    forecast: Forecast | None = None
    counts: dict[str, EngineStats] = field(default_factory=dict)

    def median(self, workload: Workload) -> float:
        return statistics.median(result.value for result in self.results[workload.id])


def markdown(headings: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (headings, ["---"] * len(headings), *rows))


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@dataclass
class Race:
    """A column shows whichever of its sides was best at each workload. The first holds only Appliance."""

    columns: dict[str, list[Side]]
    runs: int
    failures: list[str] = field(default_factory=list)

    @property
    def ours(self) -> Side:
        return next(iter(self.columns.values()))[0]

    def _name(self, side: Side) -> str:
        heading = next(heading for heading, sides in self.columns.items() if side in sides)
        return f"{heading} `{side.flags}`" if side.flags else heading

    def run(self, workloads: list[Workload], *, together: bool) -> None:
        """Together, the sides stay up and alternate, which evens out a drift. Otherwise each is alone."""
        sides = [*dict.fromkeys(side for column in self.columns.values() for side in column)]
        for heat in [sides] if together else [[side] for side in sides]:
            with ExitStack() as stack:
                if started := [side for side in heat if self._start(stack, side)]:
                    self._time(started, workloads)

    def _start(self, stack: ExitStack, side: Side) -> bool:
        print(f"Starting {self._name(side)} ...", file=sys.stderr, flush=True)
        try:
            stack.enter_context(side.server)
        except (ApplianceError, OSError) as error:
            self.failures.append(f"{self._name(side)} did not start: {' '.join(str(error).split())}")
            return False
        return True

    def _time(self, sides: list[Side], workloads: list[Workload]) -> None:
        own = {side: side.server for side in sides if isinstance(side.server, OwnServer)}
        for workload in workloads:
            before = {side: server.engine() for side, server in own.items()}
            try:
                results = race(workload, [side.server for side in sides], self.runs)
            except ApplianceError as error:
                who = next((side for side in sides if side.server.target.url in str(error)), sides[0])
                self.failures.append(f"{self._name(who)} failed at {workload.name}: {error}")
                return
            for side, own_results in zip(sides, results, strict=True):
                side.results[workload.id], side.megabytes = own_results, side.server.resident_megabytes()
            for side, state in before.items():
                side.plan, side.forecast = state.plan, state.forecast
                side.counts[workload.id] = own[side].counted_since(state.counts)

    def _cell(self, workload: Workload, sides: list[Side]) -> str:
        if not (finished := [side for side in sides if workload.id in side.results]):
            return "failed"
        best = max(finished, key=lambda side: _speedup(workload, side.median(workload), 1))
        cell = figure(best.median(workload)) + (f" `{best.flags}`" if best.flags else "")
        if best is self.ours or workload.id not in self.ours.results:
            return cell
        pairs = zip(self.ours.results[workload.id], best.results[workload.id], strict=True)
        ratios = [_speedup(workload, mine.value, theirs.value) for mine, theirs in pairs]
        low, middle, high = statistics.quantiles(ratios, method="inclusive") if ratios[1:] else 3 * ratios
        return f"{cell}: **{middle:.2f}x** ({low:.2f} to {high:.2f})"

    def row(self, workload: Workload) -> list[str]:
        """A ratio is the median of runs with the same text, and has their middle half. Above 1, we lead."""
        cells = (self._cell(workload, sides) for sides in self.columns.values())
        return [f"{workload.name} ({workload.unit})", *cells]
