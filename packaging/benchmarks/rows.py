"""The workloads for models of real size. A run's seed picks its words, so no cache has seen them."""

import functools
import random
import re
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import gguf

from appliance.bench.client import Timing
from appliance.bench.server_process import ServerProcess
from appliance.bench.workloads import Result, Workload, together
from benchmarks.llama_server import SavingSlots
from benchmarks.setup import QWEN_PRESET, support_module

_MAX_STREAMS = 8
_WORDS = 4000  # with only a few, a prompt would reach only a few experts
_READING_SECONDS = 0.5  # between a reply and the next message


@functools.cache
def _vocabulary() -> list[str]:
    tokens = gguf.GGUFReader(support_module("files").vocabulary_path("qwen35")).fields[
        "tokenizer.ggml.tokens"
    ]
    return [f" {token[1:]}" for token in tokens.contents() if re.fullmatch("Ġ[a-z]{3,}", token)][:_WORDS]


def words(seed: int, count: int) -> str:
    """A token each."""
    return "".join(random.Random(seed).choices(_vocabulary(), k=count))


def _chat(server: ServerProcess, system: str, *turns: str, **fields: Any) -> Timing:
    return server.target.chat(system, *turns, ignore_eos=True, **QWEN_PRESET, **fields)


def _ask(server: ServerProcess, chat: bool, prompt: str, **fields: Any) -> Timing:
    if chat:
        return _chat(server, prompt, "Go on.", **fields)
    return server.target.complete(prompt, ignore_eos=True, **QWEN_PRESET, **fields)


@functools.cache
def _read_once(server: ServerProcess, depth: int) -> None:
    """Appliance keeps the prompt for every stream by itself; the others have it copied to each slot."""
    if isinstance(server, SavingSlots):
        server.target.complete(words(0, depth), max_tokens=1, id_slot=0)
        server.slot("save")
    else:
        server.target.complete(words(0, depth), max_tokens=1)


def _write(count: int, reply: int, depth: int, chat: bool, server: ServerProcess, seed: int) -> Result:
    """From the first token of any stream to the last of all."""
    if depth:
        _read_once(server, depth)
    prompts = [words(0, depth) + words(_MAX_STREAMS * seed + index, 4) for index in range(count)]
    slots: list[dict[str, int]] = [{} for _ in prompts]
    if isinstance(server, SavingSlots):
        slots = [{"id_slot": index} for index in range(count)]
        for index in range(count if depth else 0):
            server.slot("restore", index)

    def stream(index: int) -> Timing:
        return _ask(server, chat, prompts[index], max_tokens=reply, seed=seed + index, **slots[index])

    timings = together(count, stream)[1]
    tokens = sum(timing.completion_tokens for timing in timings)
    seconds = max(timing.total for timing in timings) - min(timing.first_token for timing in timings)
    return Result((tokens - count) / seconds, depth, tokens)


def _read(length: int, chat: bool, server: ServerProcess, seed: int) -> Result:
    timing = _ask(server, chat, words(seed, length), max_tokens=1)
    return Result(timing.prompt_tokens / timing.total, timing.prompt_tokens, 1)


def _first_token(server: ServerProcess, seed: int) -> Result:
    timing = _ask(server, True, words(seed, 60), max_tokens=2)
    return Result(timing.first_token, timing.prompt_tokens, 2)


def _next_turn(depth: int, server: ServerProcess, seed: int) -> Result:
    system, question = words(0, depth), words(seed, 30)
    answer = _chat(server, system, question, max_tokens=24, seed=seed).reply()
    time.sleep(_READING_SECONDS)
    timing = _chat(server, system, question, answer, words(-seed - 10_000, 30), max_tokens=2)
    return Result(timing.first_token, timing.prompt_tokens, 2)


@dataclass(frozen=True)
class Row:
    workload: Workload
    prompt: int = 0  # its length, if the row is of reading it
    depth: int = 0  # of each stream


def _row(name: str, unit: str, run: Any, streams: int = 0, **sizes: int) -> Row:
    return Row(Workload(name, name, unit, run, streams), **sizes)


def streams(count: int, reply: int, depth: int = 0, *, chat: bool = True) -> Row:
    name = f"{count} stream{'s' * (count > 1)}" + (f" at a depth of {depth:,}" if depth else "")
    return _row(name, "tokens/s", partial(_write, count, reply, depth, chat), count, depth=depth)


def prefill(length: int, *, chat: bool = True) -> Row:
    return _row(f"Prefill of {length:,}", "tokens/s", partial(_read, length, chat), prompt=length)


def first_token() -> Row:
    return _row("First token of a short prompt", "s", _first_token)


def next_turn(depth: int) -> Row:
    return _row(f"First token in a chat of {depth:,}", "s", partial(_next_turn, depth))
