"""llama-server's figures on how fast a reply goes, which its clients show."""

import time
from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from appliance.engine.job import Job

PROGRESS_SECONDS = 0.5


class Timings(Struct):
    cache_n: int
    prompt_n: int
    prompt_ms: float
    prompt_per_token_ms: float
    prompt_per_second: float
    predicted_n: int
    predicted_ms: float
    predicted_per_token_ms: float
    predicted_per_second: float


class PromptProgress(Struct):
    total: int
    cache: int
    processed: int
    time_ms: int


def _speed(tokens: int, seconds: float) -> tuple[float, float, float]:
    each = seconds / tokens if tokens else 0
    return 1000 * seconds, 1000 * each, 1 / each if each else 0


def timings(jobs: Sequence[Job], choice: int = 0) -> Timings:
    """Over all of a choice's rounds. Time in the queue or in a tool is left out."""
    own = [job for job in jobs if job.choice == choice and job.timing.first_token]
    cached = sum(job.cached_tokens or 0 for job in own)
    read = sum(len(job.prompt) for job in own) - cached
    reading = sum(job.timing.first_token - job.timing.started for job in own)
    writing = sum(job.timing.last_token - job.timing.first_token for job in own)
    # The first token comes with the prompt, so it does not count towards the speed.
    speed = _speed(sum(job.timing.tokens for job in own), writing)
    return Timings(cached, read, *_speed(read, reading), sum(job.taken for job in own), *speed)


class StreamFigures:
    """What a request has asked to be told along with each chunk."""

    def __init__(self, *, per_token: bool = False, progress: bool = False) -> None:
        self._per_token = per_token
        self._progress = progress
        self._read: set[int] = set()  # the choices whose prompts are known to be done

    @property
    def quiet_seconds(self) -> float | None:
        return PROGRESS_SECONDS if self._progress and not self._read else None

    def fields(self, jobs: Sequence[Job], choice: int, *, last: bool = False) -> dict[str, Any]:
        return self.speed(jobs, choice, last=last) | self.progress(jobs, choice)

    def speed(self, jobs: Sequence[Job], choice: int = 0, *, last: bool = False) -> dict[str, Any]:
        return {"timings": timings(jobs, choice)} if last or self._per_token else {}

    def progress(self, jobs: Sequence[Job], choice: int = 0) -> dict[str, Any]:
        if not self._progress or choice in self._read:
            return {}
        if not (job := next((job for job in jobs if job.choice == choice and job.timing.started), None)):
            return {}
        total, cached, timing = len(job.prompt), job.cached_tokens or 0, job.timing
        done = total if timing.first_token else min(max(job.decoded, cached), total)
        seconds = (timing.first_token or time.perf_counter()) - timing.started
        if done == total:
            self._read.add(choice)
        return {"prompt_progress": PromptProgress(total, cached, done, round(1000 * seconds))}
