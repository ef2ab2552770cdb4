"""Races models of real shape on a card, against llama-server at its best flags for each row."""

import json
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from appliance.bench import report
from appliance.bench.survey import Survey, survey
from appliance.engine.fit.forecast import PROMPT_TOKENS
from appliance.errors import ApplianceError
from appliance.system.cores import default_threads
from benchmarks import rows
from benchmarks.card import Card, chosen_card, find_card, holding
from benchmarks.limits import Limits
from benchmarks.llama_server import llama_server, run_program
from benchmarks.racing import Race, Side, figure, markdown
from benchmarks.setup import Setup

_GIB, _MIB = 1 << 30, 1 << 20
_DESKTOP = int(0.6 * _GIB)  # what a screen takes of a card
_RESERVE_MB = 1024  # what both sides leave free by default
_MAX_CONTEXT = 65536

# What llama-server is tried with. Its -bs samples on the card.
_MTP = "--spec-type draft-mtp"
WHOLE_FLAGS = ["", "-np 1 -bs", "-np 8 -bs", "-np 8 -kvu -bs", "-np 8 -kvu -bs -ub 2048"]
HEAD_FLAGS = [
    f"-np 1 {_MTP}",
    f"-np 1 -bs {_MTP}",
    f"-np 1 -bs {_MTP} --spec-draft-n-max 5",
    f"-np 4 -kvu -bs {_MTP}",
    f"-np 4 -kvu -bs {_MTP} --spec-draft-n-max 1",
]
_LEAN = "-kvu -ctk q8_0 -ctv q8_0 -lm none -bs"
SMALL_CARD_FLAGS = [
    "",
    f"-np 1 {_LEAN}",
    f"-np 4 {_LEAN}",
    f"-np 4 {_LEAN} -ub 2048",
    f"-np 1 {_LEAN} -b 4096 -ub 4096",
    f"-np 1 {_LEAN} {_MTP}",
]


def _cache_flags(free: int) -> list[str]:
    third, half = (f"{_LEAN} --moe-cache-mib {free // share // _MIB}" for share in (3, 2))
    shared = "--moe-cache-cpu-share 0.5"
    return [
        f"-np 4 {third}",
        f"-np 4 {third} -ub 2048",
        f"-np 4 {half}",
        f"-np 4 {half} {shared}",
        f"-np 1 {third} {_MTP}",
    ]


@dataclass(frozen=True)
class Scene:
    """A model and a card, with what each side must be told so as to use that card."""

    setup: Setup
    model: Path
    card: Card
    our_settings: dict[str, Any]
    their_flags: list[str]

    def ours(self, **config: Any) -> Side:
        return Side(self.setup.ours(self.model, self.our_settings, **self.card.config, **config))

    def survey(self) -> Survey:
        return survey(self.setup.ours(self.model, self.our_settings, **self.card.config).home)

    def theirs(self, candidates: list[str], found: Survey, *fixed: str) -> list[Side]:
        """With the context that Appliance chose."""
        context = min(found.placement.context, _MAX_CONTEXT)
        sizes = ["--threads", str(default_threads()), "--ctx-size", str(context)]
        common = [*self.their_flags, *sizes, "--model", str(self.model), *fixed]
        return [Side(llama_server([*common, *flags.split()]), flags) for flags in candidates]

    def without_server(self, row: rows.Row) -> float:
        """llama.cpp's speed with no server, no sampling and no drafts."""
        width = row.workload.streams or 1
        prompt, reply, speed = (row.prompt, 1, "speed_pp") if row.prompt else (16, 128, "speed_tg")
        widths = ",".join([str(width)] * (self.setup.runs + 1))
        sizes = f"-c 8192 -ub 2048 -ngl all -t {default_threads()} -npp {prompt} -ntg {reply} -npl {widths}"
        flags = [*self.their_flags, "--model", str(self.model), "--output-format", "jsonl", *sizes.split()]
        lines = run_program("llama-batched-bench", flags).splitlines()
        speeds = [float(json.loads(line)[speed]) for line in lines if line.startswith("{")]
        return statistics.median(speeds[1:])

    def race(self, columns: dict[str, list[Side]], chosen: list[rows.Row]) -> Race:
        race = Race(columns, self.setup.runs)
        race.run([row.workload for row in chosen], together=False)
        return race

    def table(
        self, race: Race, chosen: list[rows.Row], more: dict[str, Callable[[rows.Row, float], str]]
    ) -> str:
        """Each of `more` makes a further cell, from Appliance's speed."""

        def host(row: rows.Row, _speed: float) -> str:
            return f"{report.host_share(race.ours.counts[row.workload.id]):.0%}"

        def predicted(row: rows.Row, speed: float) -> str:
            forecast, applies = race.ours.forecast, row.workload.streams == 1 or row.prompt >= PROMPT_TOKENS
            if not (forecast and forecast.is_measured and applies):
                return ""
            expected = forecast.reading if row.prompt else forecast.writing
            return f"{figure(expected)} ({expected / speed - 1:+.0%})"

        def cells(row: rows.Row) -> list[str]:
            timed = row.workload.id in race.ours.results and (row.workload.streams or row.prompt)
            further = (cell(row, race.ours.median(row.workload)) if timed else "" for cell in makers.values())
            return [*race.row(row.workload), *further]

        makers = more | {"Predicted": predicted, "The host's share of a step": host}
        title = f"{self.model.name} on {self.card.description}, {self.card.backend}"
        plans = [f"{heading}: {sides[0].plan}" for heading, sides in race.columns.items() if sides[0].plan]
        for heading, (side, *_) in race.columns.items():
            if drafted := sum(counts.drafted_tokens for counts in side.counts.values()):
                accepted = sum(counts.accepted_tokens for counts in side.counts.values())
                plans.append(f"{heading}: {accepted:,} of {drafted:,} guesses held.")
        table = markdown([title, *race.columns, *makers], map(cells, chosen))
        return "\n".join([table, "", *plans, *race.failures])


def whole(maker: str, chosen: list[rows.Row], setup: Setup, *, vulkan: bool = False) -> str:
    with chosen_card(setup.worker, vulkan=vulkan or setup.vulkan) as card:
        recipe, room = setup.recipe(maker), f"the {card.free / 1e9:.1f} GB that {card.description} has free"
        if not setup.model and recipe.size > card.free:  # before so much is written
            raise ApplianceError(f"Its {recipe.size / 1e9:.1f} GB of weights do not fit in {room}.")
        scene = Scene(setup, setup.model or recipe.file(), card, {}, card.as_llama_cpp_sees_it()[0])
        found = scene.survey()
        if found.placement.cpu_layers or found.placement.cpu_expert_layers or not found.placement.fits:
            raise ApplianceError(f"It does not fit in {room}. {found.placement.summary}")
        candidates = WHOLE_FLAGS + (HEAD_FLAGS if found.footprint.head_layers else [])
        theirs = scene.theirs(candidates, found, "-ngl", "all", "--fit", "off")
        race = scene.race({"Appliance": [scene.ours()], "llama-server": theirs}, chosen)
        limits = Limits(found, scene.model)

        def bare(row: rows.Row, speed: float) -> str:
            try:
                theirs = scene.without_server(row)
            except ApplianceError as error:
                race.failures.append(f"llama.cpp with no server failed at {row.workload.name}: {error}")
                return "failed"
            return f"{figure(theirs)}: {speed / theirs:.2f}x"

        table = scene.table(race, chosen, {"llama.cpp with no server": bare, "Of the limit": limits.share})
        return f"{table}\nThe limits are {limits}."


@contextmanager
def _small_card(setup: Setup, recipe: Any) -> Iterator[tuple[Scene, int]]:
    """With the bytes that are free on it."""
    with chosen_card(setup.worker, vulkan=setup.vulkan) as card:
        model = setup.model or recipe.file()
        left = min(int(setup.small_card * _GIB) - _DESKTOP, card.free)
        can_hold = left < card.free and not (card.worker or card.shares_ram)  # a worker serves one process
        with holding(card.name, left) if can_hold else nullcontext():
            # Where a side still sees more, as on Windows, it is told to leave that free too.
            flags, they_see = card.as_llama_cpp_sees_it()
            we_see = find_card(card.worker, vulkan=card.backend == "Vulkan").free
            ours, theirs = (_RESERVE_MB + max(free - left, 0) // _MIB for free in (we_see, they_see))
            yield Scene(setup, model, card, {"gpu_reserve_mb": ours}, [*flags, "-fitt", str(theirs)]), left


def experts_in_ram(chosen: list[rows.Row], setup: Setup, *, even: bool = False) -> str:
    with _small_card(setup, setup.recipe("qwen36_35b", even=even)) as (scene, free):
        if not (found := scene.survey()).placement.fits:
            raise ApplianceError(f"It does not fit in this PC's memory. {found.placement.summary}")
        columns = {
            "Appliance": [scene.ours()],
            "With `speculate = false`": [scene.ours(speculate=False)],
            "llama-server": scene.theirs(SMALL_CARD_FLAGS, found),
            "With its expert cache": scene.theirs(_cache_flags(free), found),
        }
        table = scene.table(scene.race(columns, chosen), chosen, {})
        return f"{table}\nThe card had {free / 1e9:.1f} GB free."


def _streams(reply: int, *counts: int) -> list[rows.Row]:
    return [rows.streams(count, reply) for count in counts]


_PROMPTS = [rows.prefill(4096), rows.first_token(), rows.next_turn(8000)]
_SHORT_PROMPTS = [rows.prefill(4096), rows.prefill(200), rows.first_token()]
_SMALL_CARD = [*_streams(96, 1, 4), *_SHORT_PROMPTS]
RACES: dict[str, Callable[[Setup], str]] = {
    "4b": partial(whole, "qwen35_4b", [*_streams(200, 1, 4, 8), *_PROMPTS]),
    "9b": partial(whole, "qwen35_9b", [*_streams(200, 1, 4), *_PROMPTS]),
    "35b-whole": partial(whole, "qwen36_35b", [*_streams(200, 1, 4), *_PROMPTS]),
    "35b-small-card": partial(experts_in_ram, _SMALL_CARD),
    "4b-vulkan": partial(whole, "qwen35_4b", [*_streams(200, 1, 4, 8), *_PROMPTS], vulkan=True),
}
USUAL = [*RACES]
RACES["35b-even"] = partial(experts_in_ram, _SMALL_CARD, even=True)  # which takes a second file of 18 GB
