"""Races Appliance and llama-server over HTTP. Use an idle machine."""

import argparse
import shlex
import sys
import tempfile
from pathlib import Path

from appliance.bench.workloads import WORKLOADS
from appliance.errors import ApplianceError
from appliance.system.cores import default_threads
from benchmarks import on_card, real_size, side_races, starter
from benchmarks.setup import Setup

RACES = side_races.RACES | real_size.RACES | on_card.RACES
NAMES = [*(workload.id for workload in WORKLOADS), *RACES]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="benchmark.py", description=__doc__)
    add = parser.add_argument
    add(
        "only",
        nargs="*",
        help=f"any of {', '.join(NAMES)}; gpu is 4b to 4b-vulkan; up to monitor unless given",
    )
    add("--peer", action="append", default=[], help="another server's path and flags, for 2b and 35b")
    add("--model", type=Path, help="a GGUF file, in place of each race's own")
    add("--layers", type=int, help="makes the models of real shape with only so many")
    add("--ctx", type=int, default=8192, help="for the starter")
    add("--runs", type=int, default=5)
    add("--kernels", default="auto", help="Appliance's cpu_kernels setting")
    add("--card-gb", type=float, default=12, help="the size of the small card")
    add("--vulkan", action="store_true", help="uses Vulkan in every race on the card")
    add("--worker", metavar="HOST:PORT", help="uses the card that `appliance worker` lends on loopback")
    return parser


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    if unknown := set(options.only) - {*NAMES, "gpu"}:
        parser.error(f"there is no {min(unknown)}")
    if min(options.runs, 1 if options.layers is None else options.layers, options.card_gb) < 1:
        parser.error("--runs, --layers and --card-gb must be at least 1")
    if options.model and not options.model.is_file():
        parser.error(f"there is no file {options.model}")
    chosen = options.only or NAMES[: NAMES.index("monitor") + 1]
    chosen += on_card.USUAL if "gpu" in chosen else []
    peers = [shlex.split(peer, posix=sys.platform != "win32") for peer in options.peer]
    print(
        f"{default_threads()} threads, median of {options.runs} runs. Above 1x, Appliance leads.", flush=True
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        setup = Setup(
            Path(folder),
            options.runs,
            model=options.model and options.model.resolve(),
            context=options.ctx,
            kernels=options.kernels,
            peers=[[program.strip('"'), *flags] for program, *flags in peers],
            layers=options.layers,
            small_card=options.card_gb,
            vulkan=options.vulkan,
            worker=options.worker,
        )
        if workloads := [workload for workload in WORKLOADS if workload.id in chosen]:
            print(f"\n{starter.table(workloads, setup)}", flush=True)
        for name in (name for name in RACES if name in chosen):
            try:
                print(f"\n{RACES[name](setup)}", flush=True)
            except ApplianceError as error:
                print(f"\n{name} was not raced. {error}", flush=True)
