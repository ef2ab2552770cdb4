"""Measures a model's settings, one at a time."""

import random
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import msgspec

from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.hardware.tuning import Tuned, keeps_pictures_whole
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from appliance.engine.loading.loaded import context_options, open_model
from appliance.errors import ApplianceError
from appliance.system.cores import default_threads, physical_cores

REPLY_TOKENS = 300  # what a typical request writes, for weighing decoding against reading
_TIMED_STEPS = 16
_ROUNDS = 2
_CLEAR_GAIN = 0.95  # less than this is noise, and the default stands


def _measure(model: Model, options: ContextOptions, prompt_tokens: int) -> float:
    """Seconds for a typical request."""
    pick = random.Random(0)
    tokens = [pick.randrange(model.vocabulary.size) for _ in range(prompt_tokens + _TIMED_STEPS)]
    with closing(Context(model, options)) as context:

        def timed(start: int, end: int) -> float:
            started = time.perf_counter()
            context.decode([Chunk(0, start, tokens[start:end], 1)])
            return time.perf_counter() - started

        timed(0, 8)  # drivers compile on first use
        context.cut(0, 0)
        size = context.batch_size
        reading = sum(
            timed(start, min(start + size, prompt_tokens)) for start in range(0, prompt_tokens, size)
        )
        step = statistics.median(timed(start, start + 1) for start in range(prompt_tokens, len(tokens)))
    return reading + REPLY_TOKENS * step


def tune(fit: ModelFit, prompt_tokens: int, report: Callable[[str], None]) -> Tuned:
    placement, cores = fit.placement(), default_threads()
    prompt_tokens = min(prompt_tokens, placement.context - _TIMED_STEPS)
    best = Tuned(
        threads=cores, batch_size=placement.ubatch_size, flash_attention=True, kv_type=placement.kv_type
    )
    choices: dict[str, list[Any]] = {
        "flash_attention": [False],
        "threads": sorted(
            {max(cores // 2, 1), max(cores - 1, 1), max(3 * cores // 4, 1), physical_cores()} - {cores}
        ),
        "batch_size": [
            size
            for size in (128, 256, 512, 1024, 2048)
            if size <= prompt_tokens and size != best.batch_size and keeps_pictures_whole(fit.entry, size)
        ],
        "kv_type": ["q8_0"] if placement.kv_type == "f16" else [],
    }
    with closing(open_model(fit, placement)) as model:

        def seconds(tuned: Tuned) -> float:
            options = replace(
                context_options(placement, fit.entry), ubatch_size=None, **msgspec.to_builtins(tuned)
            )
            try:
                return _measure(model, options, prompt_tokens)
            except ApplianceError:  # it does not fit, or this device cannot do it
                return float("inf")

        for name, values in choices.items():
            candidates = [best, *(msgspec.structs.replace(best, **{name: value}) for value in values)]
            if len(candidates) > 1:
                rounds = [[seconds(candidate) for candidate in candidates] for _ in range(_ROUNDS)]
                times = [min(column) for column in zip(*rounds, strict=True)]
                timed = (f"{getattr(c, name)} {t:.2f} s" for c, t in zip(candidates, times, strict=True))
                report(f"{name}: {', '.join(timed)}")
                if min(times) < _CLEAR_GAIN * times[0]:
                    best = candidates[times.index(min(times))]
    return best
