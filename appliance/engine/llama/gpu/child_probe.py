"""Tries the GPU drivers in a process of their own, since a broken one crashes or hangs whoever loads it."""

import contextlib
import logging
import multiprocessing
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Literal

from appliance.engine.llama import runtime
from appliance.engine.llama.drivers import cards
from appliance.engine.llama.drivers.cards import Card
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu import answer_check
from appliance.system import processes, streams

OPENING_SECONDS = 30
STEP_SECONDS = 300  # a step's first run compiles its shaders, or even CUDA's kernels
_CHECK_BYTES = 400 << 20
_FULL = re.compile(r"out ?of ?(device|host)? ?memory|(failed|unable) to allocate|busy or unavail", re.I)

_Send = Callable[[tuple[str, Any]], None]


@dataclass(frozen=True)
class Failure:
    kind: Literal["missing", "full", "failed", "crashed", "hung"]
    cause: str = ""


class _Complaints(logging.Handler):
    """CUDA ends the process when memory runs out, so the parent is told as it happens."""

    def __init__(self, send: _Send) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        if _FULL.search(record.getMessage()):
            self._send(("full", None))


def _child(parent: Connection, work: Callable[..., Any], *arguments: Any) -> None:
    processes.prepare_child()
    processes.crash_without_dialog()
    for descriptor in (1, 2):
        streams.redirect(descriptor)
    logging.basicConfig(level=logging.INFO, handlers=[_Complaints(parent.send)], force=True)
    try:
        runtime.start()
        parent.send(("result", work(parent.send, *arguments)))
    except Exception as error:
        parent.send(("result", Failure("full" if _FULL.search(str(error)) else "failed", str(error))))
    os._exit(0)


def in_child(patience: float, work: Callable[..., Any], *arguments: Any) -> Any:
    """Its result, or a Failure. Each message from it renews the patience."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(theirs, work, *arguments))
    child.start()
    theirs.close()
    outcome, was_full = Failure("crashed"), False
    with ours, contextlib.suppress(EOFError, OSError):
        while ours.poll(patience):
            kind, value = ours.recv()
            was_full |= kind == "full"
            if kind == "result":
                outcome = value
                break
        else:
            outcome = Failure("hung")
    child.kill()
    child.join(OPENING_SECONDS)  # one that is stuck in the driver may never end
    return Failure("full") if was_full and isinstance(outcome, Failure) else outcome


def _survey(_send: _Send, backend: str) -> list[Card] | Failure:
    try:
        return cards.survey(backend)
    except OSError as error:
        return Failure("missing", str(error.__cause__ or error))  # the executable wraps the real one


def survey(backend: str) -> list[Card] | Failure:
    return in_child(OPENING_SECONDS, _survey, backend)


def _check(send: _Send, card: Card, siblings: list[Card], switches: dict[str, str]) -> float | Failure:
    os.environ.update(switches)
    device = Device.of(card, cards.open_all(siblings, [card.name])[card.name])
    if device.memory()[0] < _CHECK_BYTES:
        return Failure("full")
    return answer_check.divergence(device, lambda: send(("alive", None)))


def check(card: Card, siblings: list[Card], switches: dict[str, str]) -> float | Failure:
    """How far its answer is from the CPU's. `siblings` is all that its back end's survey found."""
    return in_child(STEP_SECONDS, _check, card, siblings, switches)
