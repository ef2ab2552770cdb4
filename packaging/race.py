"""Races the appliance and llama-server over HTTP, in turns, on one model file. Use an idle machine."""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import httpx2
import psutil

from appliance.api.network import claim
from appliance.bench.client import Target
from appliance.bench.workloads import WORKLOADS, Result, Workload
from appliance.engine.llama.library import convert_to_q8, default_threads, system_info
from appliance.models.starter import packaged_starter
from llama_server import llama_server

KEY = "benchmark"


@dataclass(frozen=True)
class Contender:
    target: Target
    process: psutil.Process

    def resident_megabytes(self) -> float:
        return sum(p.memory_info().rss for p in [self.process, *self.process.children(recursive=True)]) / 1e6


@contextlib.contextmanager
def serving(command: list[str]) -> Iterator[Contender]:
    port = claim("127.0.0.1", 0)[1]
    url = f"http://127.0.0.1:{port}"
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [*command, "--host", "127.0.0.1", "--port", str(port)],
            stdout=log,
            stderr=log,
            env=os.environ | {"APPLIANCE_API_KEY": KEY},
        ) as process,
    ):
        try:
            while not _healthy(url):
                if process.poll() is not None:
                    log.seek(0)
                    raise SystemExit(log.read().decode(errors="replace")[-2000:])
                time.sleep(0.2)
            yield Contender(Target(url, KEY), psutil.Process(process.pid))
        finally:
            process.terminate()


def _healthy(url: str) -> bool:
    try:
        return httpx2.get(f"{url}/health", trust_env=False).is_success
    except httpx2.TransportError:
        return False


def race(workload: Workload, contenders: list[Contender], runs: int) -> list[list[Result]]:
    results: list[list[Result]] = [[] for _ in contenders]
    for run in range(runs + 1):  # the first warms up
        order = list(enumerate(contenders))
        for index, contender in order if run % 2 else reversed(order):
            time.sleep(0.2)  # the other's threads spin for a moment after its last step
            result = workload.run(contender.target, 1000 * WORKLOADS.index(workload) + run)
            if run:
                results[index].append(result)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, help="a GGUF file; the starter model unless given")
    parser.add_argument("--ctx", default="8192")
    parser.add_argument("--runs", type=int, default=7)
    options = parser.parse_args()
    program = str(llama_server())
    with tempfile.TemporaryDirectory() as home, contextlib.ExitStack() as stack:
        model = options.model or Path(home, "starter-q8.gguf")
        if not options.model:
            convert_to_q8(packaged_starter(), model)
        ours = [sys.executable, "-m", "appliance", "serve", "--home", home, "--rate-limit", "0"]
        theirs = [program, "--threads", str(default_threads()), "--parallel", "8", "--kv-unified"]
        contenders = [
            stack.enter_context(serving([*ours, "--model", str(model), "--ctx", options.ctx])),
            stack.enter_context(serving([*theirs, "--model", str(model), "--ctx-size", options.ctx])),
        ]
        print(f"{model.name}, {default_threads()} threads, median of {options.runs} runs\n{system_info()}\n")
        print("| Workload | Appliance | llama-server | Ratio |\n|---|---|---|---|")
        memory = [[contender.resident_megabytes() for contender in contenders]]
        for workload in WORKLOADS:
            mine, other = (
                [result.value for result in own] for own in race(workload, contenders, options.runs)
            )
            ratio = statistics.median(map(workload.speedup, mine, other))
            values = " | ".join(f"{statistics.median(own):.4g}" for own in (mine, other))
            print(f"| {workload.name} ({workload.unit}) | {values} | {ratio:.2f}x |", flush=True)
        memory.append([contender.resident_megabytes() for contender in contenders])
        for when, (mine_mb, other_mb) in zip(("at start", "at the end"), memory, strict=True):
            sizes = f"{mine_mb:.0f} | {other_mb:.0f} | {mine_mb - other_mb:+.0f}"
            print(f"| Resident memory {when} (MB) | {sizes} |")


if __name__ == "__main__":
    main()
