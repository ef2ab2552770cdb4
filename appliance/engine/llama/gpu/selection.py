"""Chooses the GPUs: those of the best back end whose answers agree with the CPU's."""

import contextlib
import itertools
import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from appliance.engine.llama.drivers import backends
from appliance.engine.llama.drivers.backends import VULKAN
from appliance.engine.llama.drivers.cards import KEEPALIVE, VISIBLE, Card, Kind
from appliance.engine.llama.gpu import child_probe
from appliance.engine.llama.gpu.child_probe import Failure
from appliance.engine.llama.runtime import ENGINE_VERSION
from appliance.errors import ApplianceError
from appliance.store.home import Home, write_private

log = logging.getLogger(__name__)

# In nats a token. docs/status.md has how far sound and broken back ends are from it.
MAX_DIVERGENCE = 0.5
# A card that crashes or hangs may only be busy. It is tried at the next start too, and after that weekly.
TRIES_IN_A_ROW, RETRY_SECONDS = 2, 7 * 86400
_CHECK_VERSION = 2  # raise it when the check changes
_RECORD = "APPLIANCE_GPU_RECORD"  # a variable, so that our child processes use the same
_ADVICE = "Update the driver; `appliance doctor --recheck` tries it again."
_WRONG = "its answers on the starter model are not the CPU's"
_KINDS: tuple[Kind, ...] = ("gpu", "integrated")

Switches = dict[str, str]  # variables that a back end reads
_WITHOUT_F16: Switches = {"GGML_VK_DISABLE_F16": "1"}


@dataclass(frozen=True)
class Choice:
    cards: list[Card] = field(default_factory=list)  # all whose drivers can be opened
    chosen: list[str] = field(default_factory=list)  # the largest first
    notes: list[str] = field(default_factory=list)
    divergences: dict[str, float] = field(default_factory=dict)
    switches: Switches = field(default_factory=dict)  # that the chosen cards need


@dataclass(frozen=True)
class _Finding:
    outcome: float | None  # None if the check did not end
    fault: str = ""
    tries: int = 0
    time: float = 0

    @property
    def stands(self) -> bool:
        is_recent = 0 <= time.time() - self.time < RETRY_SECONDS
        return self.outcome is not None or (self.tries >= TRIES_IN_A_ROW and is_recent)


@dataclass
class _Record:
    findings: dict[str, _Finding] = field(default_factory=dict)
    last: Choice = field(default_factory=Choice)


def remember_in(home: Home) -> None:
    os.environ[_RECORD] = str(home.gpu_checks)


def forget(home: Home) -> None:
    home.gpu_checks.unlink(missing_ok=True)


def _read() -> _Record:
    with contextlib.suppress(KeyError, OSError, msgspec.DecodeError):
        return msgspec.json.decode(Path(os.environ[_RECORD]).read_bytes(), type=_Record)
    return _Record()


def _write(record: _Record) -> None:
    with contextlib.suppress(KeyError, OSError, ApplianceError):  # the next start checks again
        (path := Path(os.environ[_RECORD])).parent.mkdir(exist_ok=True)
        write_private(path, msgspec.json.format(msgspec.json.encode(record)).decode())


def last_choice() -> Choice:
    return _read().last


def _key(card: Card, switches: Switches) -> str:
    """All that its answers depend on. The back ends have switches to work round a driver's faults."""
    stated = sorted(
        f"{name}={value}"
        for name, value in (os.environ | switches).items()
        if name.startswith(("GGML_VK_", "GGML_CUDA_")) and name not in (VISIBLE, KEEPALIVE)
    )
    build = f"check {_CHECK_VERSION}, engine {ENGINE_VERSION} {backends.build_of(card.backend)}"
    return ", ".join([f"{card.backend} on {card.description} {card.bus}", card.driver, build, *stated])


def _finding(card: Card, siblings: list[Card], switches: Switches, record: _Record) -> _Finding | None:
    """None if the card is too full to tell."""
    known = record.findings.get(key := _key(card, switches))
    if known and known.stands:
        return known
    log.info("Comparing the answers of %s with the CPU's", card.name)
    outcome = child_probe.check(card, siblings, switches)
    if not isinstance(outcome, Failure):
        finding = _Finding(outcome, "" if outcome <= MAX_DIVERGENCE else _WRONG)
    elif outcome.kind == "full":
        return known
    else:
        fault = f"it {outcome.kind} on the starter model" + f" ({outcome.cause})" * bool(outcome.cause)
        finding = _Finding(None, fault, known.tries + 1 if known else 1, time.time())
    record.findings[key] = finding
    return finding


def _why_unopened(backend: str, outcome: list[Card] | Failure) -> str:
    if not isinstance(outcome, Failure):
        return f"{backend} is not used, as it found no GPU with a working driver."
    if outcome.kind == "missing":
        return f"{backend} is not used, as its driver is missing: {outcome.cause}."
    if outcome.kind == "full":
        return f"{backend} is not used until the next start, as its card was too full to open."
    return f"{backend} is not used, as its driver crashed or hung when it was tried. Update the driver."


def _among(found: list[Card], kind: Kind, switches: Switches, record: _Record) -> Choice:
    """Of one back end's cards of one kind."""
    choice = Choice(switches=switches)
    for card in sorted((card for card in found if card.kind == kind), key=lambda card: -card.total):
        finding, title = _finding(card, found, switches, record), f"{card.name} ({card.description})"
        if finding and finding.fault:
            choice.notes.append(f"{title} is passed over, as {finding.fault}. {_ADVICE}")
            continue
        choice.chosen.append(card.name)
        if finding and finding.outcome is not None:
            choice.divergences[card.name] = finding.outcome
        else:
            choice.notes.append(f"{title} was too full to have its answers checked. The next start will.")
        if switches:
            why = "as its answers with them are not the CPU's"
            choice.notes.append(f"{title} computes without 16-bit floats, which is slower, {why}. {_ADVICE}")
    return choice


def _best_among(found: list[Card], kind: Kind, record: _Record) -> Choice:
    usual = _among(found, kind, {}, record)
    if usual.chosen or found[0].backend != VULKAN or _WITHOUT_F16.keys() <= os.environ.keys():
        return usual
    if not any(_WRONG in note for note in usual.notes):
        return usual
    careful = _among(found, kind, _WITHOUT_F16, record)
    return careful if careful.divergences else usual


def choose() -> Choice:
    """Each driver is tried at every start; the answers only once for each driver, card and engine."""
    if not (names := backends.for_gpus()):
        return Choice(notes=["This engine was built for the CPU only; see --gpu in the manual."])
    with ThreadPoolExecutor() as threads:
        surveys = dict(zip(names, threads.map(child_probe.survey, names), strict=True))
    working = {name: found for name, found in surveys.items() if isinstance(found, list) and found}
    notes = [_why_unopened(name, outcome) for name, outcome in surveys.items() if name not in working]
    record, choice = _read(), Choice()
    for kind, found in itertools.product(_KINDS, working.values()):
        notes += (choice := _best_among(found, kind, record)).notes
        if choice.chosen:
            break
    choice = replace(choice, cards=[card for found in working.values() for card in found], notes=notes)
    _write(_Record(record.findings, choice))
    return choice
