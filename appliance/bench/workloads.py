"""What is measured. A run's seed picks its text, so no run finds another's prompt in a cache."""

import random
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from appliance.bench.client import Target, Timing
from appliance.bench.server_process import ServerProcess

_ROOMS = ["kitchen", "garage", "bedroom", "hall", "office", "garden", "attic", "porch"]
_DEVICES = ["lamp", "heater", "fan", "speaker", "camera", "lock", "blind", "sensor"]
_STATES = ["on", "off", "idle", "open", "closed", "offline"]
_SUBJECTS = ["lighthouse", "glacier", "market", "violin", "orchard", "comet", "harbour", "library"]

_COMMAND = {
    "type": "object",
    "properties": {
        "room": {"type": "string", "enum": _ROOMS},
        "device": {"type": "string", "enum": _DEVICES},
        "state": {"type": "string", "enum": _STATES},
        "level": {"type": "integer", "minimum": 0, "maximum": 100},
        "confirm": {"type": "boolean"},
    },
    "required": ["room", "device", "state", "level", "confirm"],
    "additionalProperties": False,
}
CODE = '''def summarise(readings, limit):
    """Return the average and the peak of the readings under the limit."""
    total = 0
    count = 0
    peak = None
    for reading in readings:
        if reading is None or reading > limit:
            continue
        total += reading
        count += 1
        if peak is None or reading > peak:
            peak = reading
    if count == 0:
        raise ValueError("there are no readings under the limit")
    return {"average": total / count, "peak": peak, "count": count}
'''


@dataclass(frozen=True)
class Result:
    value: float
    prompt_tokens: int
    completion_tokens: int


@dataclass(frozen=True)
class Workload:
    id: str
    name: str
    unit: str  # "tokens/s", or "s" where less is better
    run: Callable[[ServerProcess, int], Result]
    streams: int = 0  # that it writes at once, if its value is their speed


def _result(value: float, *timings: Timing) -> Result:
    return Result(value, sum(t.prompt_tokens for t in timings), sum(t.completion_tokens for t in timings))


def decoding_speed(timing: Timing) -> Result:
    return _result((timing.completion_tokens - 1) / max(timing.total - timing.first_token, 1e-6), timing)


def _house(seed: int) -> str:
    """About 800 tokens, like the state that a home hub sends."""
    pick = random.Random(seed).choice
    lines = (f"The {pick(_ROOMS)} {pick(_DEVICES)} is {pick(_STATES)}." for _ in range(126))
    return f"{seed}. You run this house. " + " ".join(lines)


def _story(target: Target, seed: int, index: int, length: int) -> Timing:
    request = f"Write a long story about a {_SUBJECTS[(seed + index) % len(_SUBJECTS)]}."
    return target.chat(
        f"{index}{seed}. You are a writer.", request, max_tokens=length, ignore_eos=True, seed=seed
    )


def together(count: int, request: Callable[[int], Timing]) -> tuple[float, list[Timing]]:
    started = time.perf_counter()
    with ThreadPoolExecutor(count) as threads:
        timings = list(threads.map(request, range(count)))
    return time.perf_counter() - started, timings


def one_stream(server: ServerProcess, seed: int) -> Result:
    return decoding_speed(_story(server.target, seed, 0, 192))


def cold_prefill(server: ServerProcess, seed: int) -> Result:
    timing = server.target.chat(_house(seed), "Is the porch lamp on?", max_tokens=1)
    return _result(timing.prompt_tokens / timing.first_token, timing)


def first_token(server: ServerProcess, seed: int) -> Result:
    timing = _story(server.target, seed, 0, 2)
    return _result(timing.first_token, timing)


def eight_streams(server: ServerProcess, seed: int) -> Result:
    seconds, timings = together(8, lambda index: _story(server.target, seed, index, 96))
    return _result(sum(timing.completion_tokens for timing in timings) / seconds, *timings)


def shared_prompt(server: ServerProcess, seed: int) -> Result:
    def ask(index: int) -> Timing:
        question = f"Is the {_ROOMS[index]} lamp on?"
        return server.target.chat(_house(seed), question, max_tokens=16, ignore_eos=True, seed=seed)

    seconds, timings = together(4, ask)
    return _result(seconds, *timings)


def after_restart(server: ServerProcess, seed: int) -> Result:
    server.target.chat(_house(seed), "Is the porch lamp on?", max_tokens=1)
    time.sleep(1)
    server.restart()
    started = time.perf_counter()
    server.recall()
    recalling = time.perf_counter() - started
    timing = server.target.chat(_house(seed), "Is the attic fan on?", max_tokens=1)
    return _result(recalling + timing.first_token, timing)


def json_reply(server: ServerProcess, seed: int) -> Result:
    pick = random.Random(seed).choice
    system = "Turn the request into a JSON command with room, device, state, level and confirm."
    schema = {"type": "json_schema", "json_schema": {"name": "command", "schema": _COMMAND}}
    timings = [
        server.target.chat(
            system,
            f"Set the {pick(_ROOMS)} {pick(_DEVICES)} to {pick(range(100))}.",
            response_format=schema,
            max_tokens=200,
            seed=seed,
        )
        for _ in range(4)
    ]
    return _result(sum(timing.total for timing in timings) / len(timings), *timings)


def rewrite_code(server: ServerProcess, seed: int) -> Result:
    request = (
        f"Rename the function to describe_{_SUBJECTS[seed % len(_SUBJECTS)]}. Reply with all of the code."
    )
    # Greedy, as coding agents ask, and so that both servers write much the same text.
    options = {"max_tokens": 128, "ignore_eos": True, "temperature": 0}
    return decoding_speed(
        server.target.chat(f"{seed}. You edit code.", f"```python\n{CODE}```\n{request}", **options)
    )


WORKLOADS = [
    Workload("prose", "One stream of prose", "tokens/s", one_stream, 1),
    Workload("prefill", "Cold prefill of 800 tokens", "tokens/s", cold_prefill),
    Workload("streams", "8 concurrent streams", "tokens/s", eight_streams, 8),
    Workload("first", "First token of a short prompt", "s", first_token),
    Workload("shared", "4 clients sharing a cold 800-token prompt", "s", shared_prompt),
    Workload("restart", "First token on a known prompt after a restart", "s", after_restart),
    Workload("json", "A five-field JSON reply", "s", json_reply),
    Workload("code", "Rewriting code that is in the prompt", "tokens/s", rewrite_code),
]


def race(workload: Workload, servers: list[ServerProcess], runs: int) -> list[list[Result]]:
    """Each server's results. They take turns, in alternating order, after a run to warm up."""
    results: list[list[Result]] = [[] for _ in servers]
    for run in range(runs + 1):
        order = list(enumerate(servers))
        for index, server in order if run % 2 else reversed(order):
            result = workload.run(server, zlib.crc32(workload.id.encode()) % 9000 + run)
            server.wait_until_idle()
            if run:
                results[index].append(result)
    return results
