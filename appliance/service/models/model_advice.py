"""Which model suits this machine: of the catalogue's, or of a repository's quantizations."""

from dataclasses import dataclass
from pathlib import Path

import psutil

from appliance.engine.hardware.machine import Machine, Verdict
from appliance.engine.hardware.speed import tokens_per_second
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry

READABLE_SPEED = 10  # tokens a second
_RAM_SHARE = 0.55  # of all that there is: the PC has other uses
_RUNS = ("GPU", "GPU + RAM", "CPU")


@dataclass(frozen=True)
class Candidate:
    entry: ModelEntry
    fit: str
    fit_reason: str
    tokens_per_second: float | None  # None if it would not run


def estimated_speed(machine: Machine, entry: ModelEntry, verdict: Verdict) -> float | None:
    return tokens_per_second(machine, entry) if verdict.word in _RUNS else None


def candidate(machine: Machine, entry: ModelEntry) -> Candidate:
    verdict = machine.verdict(entry)
    return Candidate(entry, verdict.word, verdict.reason, estimated_speed(machine, entry, verdict))


def _leaves_room(machine: Machine, entry: ModelEntry) -> bool:
    budget = machine.alone(entry).budget
    video = sum(max(room, 0) for name, room in budget.devices.items() if name not in budget.integrated)
    return entry.size - video <= _RAM_SHARE * psutil.virtual_memory().total


def best_model(machine: Machine, entries: list[ModelEntry]) -> Candidate | None:
    """The highest rank that writes as fast as people read. Failing that, the fastest that runs."""
    ranked = (candidate(machine, e) for e in entries if e.config.rank and e.size and _leaves_room(machine, e))
    running = [(each, each.tokens_per_second) for each in ranked if each.tokens_per_second]
    if fast := [each for each, speed in running if speed >= READABLE_SPEED]:
        return max(fast, key=lambda each: each.entry.config.rank)
    return max(running, key=lambda pair: pair[1])[0] if running else None


def hub_candidate(machine: Machine, repo: str, file: str, size: int) -> Candidate:
    config = ModelConfig(repo=repo, file=file, size_gb=size / 1e9)
    return candidate(machine, ModelEntry(file, config, Path("not", "downloaded", "yet"), None, repo, {}))
