"""Puts a set to a server, and keeps each result as it comes, so that a stopped run can go on."""

import json
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Protocol

from appliance.bench.server_process import OwnServer, ServerProcess
from benchmarks.tool_calls.asking import Asker, Json


class Case(Protocol):
    @property
    def id(self) -> str: ...

    @property
    def kind(self) -> str: ...

    def run(self, ask: Asker) -> Json: ...


def kept_results(path: Path) -> list[Json]:
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()] if path.exists() else []


def run(server: ServerProcess, cases: Sequence[Case], path: Path, at_once: int) -> list[Json]:
    """A result's times are those since the result before it, so they add up to the run's."""
    done = {result["id"] for result in kept_results(path)}
    if waiting := [case for case in cases if case.id not in done]:
        with server, ThreadPoolExecutor(at_once) as pool, path.open("a", encoding="utf-8") as file:
            ask = Asker(server.target, reads_text=not isinstance(server, OwnServer))
            wall, cpu = time.monotonic(), server.cpu_seconds()
            running = {pool.submit(case.run, ask): case for case in waiting}
            for future in as_completed(running):
                case, (earlier_wall, earlier_cpu) = running[future], (wall, cpu)
                wall, cpu = time.monotonic(), server.cpu_seconds()
                times = {"seconds": wall - earlier_wall, "cpu_seconds": cpu - earlier_cpu}
                result = {"id": case.id, "kind": case.kind} | times | future.result()
                print(json.dumps(result), file=file, flush=True)
    wanted = {case.id for case in cases}
    return [result for result in kept_results(path) if result["id"] in wanted]
