"""Popular models on four cards. `python -m tests.engine.fit.fit_table` prints the manual's tables."""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from appliance.engine.fit.footprint import measure
from appliance.engine.fit.forecast import Forecaster
from appliance.engine.fit.model_fit import PROJECTOR_OVER_WEIGHTS
from appliance.engine.fit.packing import Packing, Shape
from appliance.engine.fit.placement import MemoryBudget, Needs
from appliance.engine.fit.planner import place
from appliance.engine.fit.routing import Routing
from appliance.engine.rates import USUAL_CPU, Rates, Speeds
from appliance.models.config import ModelConfig
from tests.support.models import shapes

GIB = 1 << 30
# Nine tenths of the stated bandwidth of an RTX 4060, 3060, 5060 Ti and 3090. The rest is assumed.
RATES = {
    8: Rates(245e9, 25e12, 12e9, 8e9),
    12: Rates(325e9, 20e12, 24e9, 10e9),
    16: Rates(405e9, 35e12, 24e9, 10e9),
    24: Rates(840e9, 50e12, 24e9, 10e9),
}
CARDS = tuple(RATES)


class Popular(NamedTuple):
    shape: shapes.Shape
    billions: float  # of parameters without the head, as llama.cpp prints for the real file
    size_gb: float
    projector_gb: float = 0

    def needs(self, draft=None, **config):
        header = self.shape.header(self.size_gb)
        projector = int(self.projector_gb * 1e9 * PROJECTOR_OVER_WEIGHTS)
        footprint = measure(header, header.tensor_bytes)
        return Needs(footprint, ModelConfig(**config), header.trained_context, projector, draft)


MODELS = {
    "Qwen3.5 4B": Popular(shapes.qwen35(32, 2560, 9216, 16, 4, 32, tied=True), 4.21, 2.8, 0.67),
    "Llama 3.1 8B": Popular(shapes.llama(32, 4096, 14336, 32, 8, 128_256), 8.03, 4.9),
    "Qwen3.5 9B": Popular(shapes.qwen35(32, 4096, 12288, 16, 4, 32), 8.95, 5.9, 0.92),
    "Gemma 3 12B": Popular(shapes.gemma3(48, 3840, 15360, 16, 8), 11.77, 7.3, 0.85),
    "gpt-oss-20b": Popular(shapes.gpt_oss_20b(), 20.91, 12.1),
    "Mistral Small 24B": Popular(shapes.llama(40, 5120, 32768, 32, 8, 131_072), 23.57, 14.3, 0.88),
    "Gemma 4 26B A4B": Popular(shapes.gemma4(30, 2816, 2112, 16, 8, experts=128), 25.23, 16.9, 1.19),
    "Qwen3.6 27B": Popular(shapes.qwen35(64, 5120, 17408, 24, 4, 48), 26.90, 17.1, 0.93),
    "Gemma 4 31B": Popular(shapes.gemma4(60, 5376, 21504, 32, 16), 30.70, 18.3, 1.2),
    "Qwen3.6 35B A3B": Popular(shapes.qwen36_35b(), 34.66, 18.2, 0.9),
}


def budget(*cards, ram=28):
    """A PC with 32 GB of RAM, with the default reserves and the usual cap on pinning."""
    devices = {f"GPU{index}": int((size - 1) * GIB) for index, size in enumerate(cards)}
    return MemoryBudget(
        int(ram * GIB), devices, reserve=2 * GIB, cache=2 * GIB, pinnable=0.4 * (ram + 4) * GIB
    )


def needs_on(name, card, **config):
    return replace(MODELS[name].needs(**config), speeds=Speeds(USUAL_CPU, {"GPU0": RATES[card]}))


@functools.cache
def default_plan(name, card, **config):
    return place(needs_on(name, card, **config), budget(card))


def _every_plan(needs, given, context):
    """All that fit, by adding up each setting. More slots, context or bits of KV could only take memory."""
    footprint, units = needs.footprint, len(needs.footprint.layers) + 1
    splits = [(on_card, 0) for on_card in range(1, units + 1)]
    if any(layer.experts for layer in footprint.layers):
        splits += [(units, moved) for moved in range(1, units)]
    for head, ubatch, mode in itertools.product(
        {False, footprint.head_layers > 0}, (512, 1024, 2048), (None, "mmap")
    ):
        rollback = 3 * (head and footprint.rolls_back)
        shape = Shape(context, "q8_0", 1, ubatch, rollback, mtp=head, projector_device=None, checkpoints=3)
        packing = Packing(
            replace(needs, config=structs.replace(needs.config, load_mode=mode)), shape, given, None
        )
        for on_card, moved in splits:
            if (plain := packing.add_up({"GPU0": on_card}, moved)).fits:
                left = given.devices["GPU0"] - plain.device_bytes["GPU0"]
                yield plain
                yield from (
                    packing.add_up({"GPU0": on_card}, moved, left // part) for part in (1, 2) if moved
                )


@functools.cache
def best_speed(name, card):
    """Of any plan with the context that the manual promises. It uses nothing of the planner."""
    needs, given = needs_on(name, card), budget(card)
    holds_ample = any(not plan.cpu_layers for plan in _every_plan(needs, given, 32768))
    return max(
        Forecaster(needs.footprint, plan, needs.speeds).forecast(share).overall
        for plan in _every_plan(needs, given, 32768 if holds_ample else 16384)
        for share in ((0, 0.2, 0.4, 0.6, 0.8, 0.95) if plan.expert_cache_bytes else (0,))
    )


def _cell(plan):
    notes = {
        f"{plan.context // 1024}k {plan.kv_type}": True,
        f"{plan.parallel} slot{'s' * (plan.parallel > 1)}": True,
        "head": plan.mtp,
        "projector": plan.projector_device,
        f"*{plan.cpu_layers} on CPU*": plan.cpu_layers,
        f"*experts of {plan.cpu_expert_layers} in RAM*": plan.cpu_expert_layers,
        f"*{plan.expert_cache_bytes / 1e9:.1f} GB cached*": plan.expert_cache_bytes,
    }
    return ", ".join(note for note, holds in notes.items() if holds)


def _speeds(name, card):
    plan, plain = default_plan(name, card), default_plan(name, card, speculate=False)
    cell = f"{plan.forecast.writing:.0f}; {plan.speed / best_speed(name, card):.0%}"
    return cell + (f"; {plan.speed / plain.speed:.2f}x" if MODELS[name].needs().footprint.head_layers else "")


def markdown(rows):
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def _routing_table(name="Qwen3.6 35B A3B"):
    rows = [["Card", "Hit rate", "Writes", "With even routing", "With no cache"]]
    for card in CARDS[:-1]:
        needs, plan = needs_on(name, card), default_plan(name, card)
        forecaster = Forecaster(needs.footprint, plan, needs.speeds, Routing(0))
        even = forecaster.forecast(plan.expert_cache_cpu_share)
        speeds = plan.forecast, default_plan(name, card, expert_cache_mb=0).forecast
        writes, uncached = (f"{each.writing:.0f}" for each in speeds)
        rows.append(
            [
                f"{card} GB",
                f"{plan.forecast.hit_rate:.0%}",
                writes,
                f"{even.writing:.0f}, at {even.hit_rate:.0%}",
                uncached,
            ]
        )
    return markdown(rows)


def tables():
    cards = [f"{card} GB" for card in CARDS]
    plans = [
        [name, str(it.size_gb), *(_cell(default_plan(name, c)) for c in CARDS)] for name, it in MODELS.items()
    ]
    speeds = [[name, *(_speeds(name, card) for card in CARDS)] for name in MODELS]
    return [
        markdown([["Model", "File (GB)", *cards], *plans]),
        markdown([["Model", *cards], *speeds]),
        _routing_table(),
    ]


if __name__ == "__main__":
    print(*tables(), sep="\n\n")
