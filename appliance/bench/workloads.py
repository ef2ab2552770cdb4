"""What is measured. A run's seed picks its text, so no run finds another's prompt in a cache."""

import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from appliance.bench.client import Target, Timing

_ROOMS = ["kitchen", "garage", "bedroom", "hall", "office", "garden", "attic", "porch"]
_DEVICES = ["lamp", "heater", "fan", "speaker", "camera", "lock", "blind", "sensor"]
_STATES = ["on", "off", "idle", "open", "closed", "offline"]
_SUBJECTS = ["lighthouse", "glacier", "market", "violin", "orchard", "comet", "harbour", "library"]


@dataclass(frozen=True)
class Result:
    value: float
    prompt_tokens: int
    completion_tokens: int


@dataclass(frozen=True)
class Workload:
    name: str
    unit: str  # "tokens/s", or "s" where less is better
    run: Callable[[Target, int], Result]

    def speedup(self, ours: float, theirs: float) -> float:
        return theirs / ours if self.unit == "s" else ours / theirs


def _result(value: float, *timings: Timing) -> Result:
    return Result(value, sum(t.prompt_tokens for t in timings), sum(t.completion_tokens for t in timings))


def house_prompt(seed: int) -> str:
    """About 800 tokens, like the state that a home hub sends."""
    pick = random.Random(seed).choice
    lines = (f"The {pick(_ROOMS)} {pick(_DEVICES)} is {pick(_STATES)}." for _ in range(126))
    return f"{seed}. You run this house. " + " ".join(lines)


def _story(target: Target, seed: int, index: int, length: int) -> Timing:
    request = f"Write a long story about a {_SUBJECTS[(seed + index) % len(_SUBJECTS)]}."
    return target.chat(
        f"{index}{seed}. You are a writer.", request, max_tokens=length, ignore_eos=True, seed=seed
    )


def _together(count: int, request: Callable[[int], Timing]) -> tuple[float, list[Timing]]:
    started = time.perf_counter()
    with ThreadPoolExecutor(count) as threads:
        timings = list(threads.map(request, range(count)))
    return time.perf_counter() - started, timings


def one_stream(target: Target, seed: int) -> Result:
    timing = _story(target, seed, 0, 192)
    return _result((timing.completion_tokens - 1) / (timing.total - timing.first_token), timing)


def cold_prefill(target: Target, seed: int) -> Result:
    timing = target.chat(house_prompt(seed), "Is the porch lamp on?", max_tokens=1)
    return _result(timing.prompt_tokens / timing.first_token, timing)


def eight_streams(target: Target, seed: int) -> Result:
    seconds, timings = _together(8, lambda index: _story(target, seed, index, 96))
    return _result(sum(timing.completion_tokens for timing in timings) / seconds, *timings)


WORKLOADS = [
    Workload("One stream of prose", "tokens/s", one_stream),
    Workload("Cold prefill", "tokens/s", cold_prefill),
    Workload("8 concurrent streams", "tokens/s", eight_streams),
]
