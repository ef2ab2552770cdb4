"""Races the appliance and llama-server over HTTP, in turns, on one model file. Use an idle machine."""

import argparse
import shlex
import statistics
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from appliance.bench.server_process import ServerProcess
from appliance.bench.workloads import WORKLOADS, Workload, race
from appliance.engine.cores import default_threads
from appliance.engine.llama.runtime import convert_to_q8, system_info, use_kernels
from appliance.models.starter import packaged_starter
from benchmarks import real_size, side_races
from benchmarks.llama_server import SavingSlots, llama_server
from benchmarks.setup import Setup, quartiles

# What llama-server is also tried with, for each workload.
OTHER_FLAGS = {
    "prose": ["--flash-attn off", "--parallel 1"],
    "prefill": ["--ubatch-size 256", "--parallel 1"],
    "streams": ["--parallel 8", "--parallel 8 --kv-unified"],
    "shared": ["--parallel 1"],
    "restart": ["--parallel 1 --slot-save-path ."],
    "json": ["--parallel 1", "--spec-type ngram-mod"],
    "code": ["--spec-default", "--spec-type ngram-simple"],
}

# Both servers do the same work in these, so a difference is small beside the noise.
CLOSE_RACES, CLOSE_RACE_FACTOR = ("prose", "prefill"), 3


def row(workload: Workload, ours: list[str], theirs: list[str], folder: str, runs: int) -> str:
    variants = OTHER_FLAGS[workload.id]
    with ExitStack() as stack:
        servers = [stack.enter_context(ServerProcess(ours)), stack.enter_context(ServerProcess(theirs))]
        for flags in variants:
            kind = SavingSlots if "slot-save" in flags else ServerProcess
            servers.append(
                stack.enter_context(kind([*theirs, *(folder if w == "." else w for w in flags.split())]))
            )
        mine, *others = race(
            workload, servers, runs * CLOSE_RACE_FACTOR if workload.id in CLOSE_RACES else runs
        )
    ratios = {
        flags: quartiles(workload, mine, own)[1]
        for flags, own in zip(["defaults", *variants], others, strict=True)
    }
    best = min(ratios, key=lambda flags: ratios[flags])
    values = [f"{statistics.median(result.value for result in own):.4g}" for own in (mine, others[0])]
    tokens = " / ".join(
        f"{statistics.median(r.completion_tokens for r in own):.0f}" for own in (mine, others[0])
    )
    spread = "{1:.2f}x ({0:.2f} to {2:.2f})".format(*quartiles(workload, mine, others[0]))
    cells = [f"{workload.name} ({workload.unit})", *values, spread]
    return "| " + " | ".join([*cells, f"{ratios[best]:.2f}x `{best.removesuffix(' .')}`", tokens]) + " |"


def main() -> None:
    races = side_races.RACES | real_size.RACES
    names = [*(workload.id for workload in WORKLOADS), *races]
    parser = argparse.ArgumentParser(prog="benchmark.py", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(names)}; up to monitor unless given")
    parser.add_argument(
        "--peer", action="append", default=[], help="another server's path and flags, for 2b and 35b"
    )
    parser.add_argument("--model", type=Path, help="a GGUF file; the starter model unless given")
    parser.add_argument("--ctx", default="8192")
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--kernels", default="auto", help="Appliance's cpu_kernels setting")
    options = parser.parse_args()
    if unknown := set(options.only) - set(names):
        parser.error(f"there is no {min(unknown)}")
    chosen = options.only or names[: names.index("monitor") + 1]
    kernels = use_kernels(options.kernels)
    program = [str(llama_server()), "--threads", str(default_threads()), "--ctx-size", options.ctx]
    with tempfile.TemporaryDirectory() as folder:
        model = options.model or Path(folder, "starter-q8.gguf")
        if not options.model:
            convert_to_q8(packaged_starter(), model)
        peers = [shlex.split(peer, posix=sys.platform != "win32") for peer in options.peer]
        ours = [sys.executable, "-m", "appliance"]
        setup = Setup(ours, options.ctx, program, peers, model, Path(folder), options.runs, options.kernels)
        print(
            f"{default_threads()} threads, median of {options.runs} runs\n{system_info()}\nKernels: {kernels}"
        )
        if workloads := [workload for workload in WORKLOADS if workload.id in chosen]:
            print(f"\n{model.name}\n")
            print(
                "| Workload | Appliance | llama-server | Ratio (middle half) | At its best flags | Tokens |"
            )
            print("|---|---|---|---|---|---|")
        for workload in workloads:
            print(row(workload, setup.ours(), setup.theirs(), folder, options.runs), flush=True)
        for name in (name for name in races if name in chosen):
            print(f"\n{races[name](setup)}", flush=True)
