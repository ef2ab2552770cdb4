"""Appliance and llama-server answer public sets of tool calls, one after the other, from the same file."""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from appliance.bench.server_process import ServerProcess
from appliance.system.cores import default_threads
from benchmarks.llama_server import llama_server
from benchmarks.racing import markdown
from benchmarks.setup import Setup, support_module
from benchmarks.tool_calls import berkeley, house
from benchmarks.tool_calls.asking import Json
from benchmarks.tool_calls.running import Case, run

SIDES = OURS, THEIRS = "appliance", "llama-server"
CONTEXT = 12288
_AT_ONCE = {"berkeley": 12, "house": 1}  # a house gives one order at a time

Results = dict[str, list[Json]]  # by side


@dataclass(frozen=True)
class Comparison:
    model: Path
    folder: Path  # for the results
    threads: int
    sides: Sequence[str] = SIDES

    def _server(self, side: str, slots: int, scratch: Path) -> ServerProcess:
        if side == OURS:
            return Setup(scratch, 1).ours(self.model, context=CONTEXT, parallel=slots, threads=self.threads)
        sizes = ["--threads", str(self.threads), "--ctx-size", str(CONTEXT), "--parallel", str(slots)]
        return llama_server(["--model", str(self.model), *sizes, "--kv-unified"])

    def _run(self, name: str, cases: Sequence[Case], at_once: int) -> Results:
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return {
                side: run(
                    self._server(side, at_once, Path(scratch)),
                    cases,
                    self.folder / f"{name}-{side}.jsonl",
                    at_once,
                )
                for side in self.sides
            }

    def berkeley(self, sample: int = 0) -> Results:
        return self._run(f"berkeley-{sample}", berkeley.sample(sample), _AT_ONCE["berkeley"])

    def house(self, folder: Path | None = None) -> Results:
        with house.open_house() as opened:
            return self._run("house", house.cases_in(folder or house.cloned_set(), opened), _AT_ONCE["house"])


def _total(results: list[Json], figure: str, kind: str | None = None) -> int:
    return round(sum(result[figure] for result in results if kind in (None, result["kind"])))


def _kinds(results: Results) -> list[str]:
    return sorted({result["kind"] for side in results.values() for result in side})


def table(results: Results) -> str:
    rows = {f"Right: {kind}": ("right", kind) for kind in _kinds(results)} | {
        f"Right, of {len(next(iter(results.values())))} in all": ("right", None),
        "Seconds": ("seconds", None),
        "The server's CPU seconds": ("cpu_seconds", None),
    }
    return markdown(
        ["", *results],
        (
            [heading, *(str(_total(side, *what)) for side in results.values())]
            for heading, what in rows.items()
        ),
    )


def shortfalls(results: Results) -> Iterator[str]:
    """Where Appliance misses its aim."""
    ours, theirs = results[OURS], results[THEIRS]
    for kind in _kinds(results):
        if _total(ours, "right", kind) < _total(theirs, "right", kind):
            yield f"Appliance is right less often in the kind {kind}."
    if _total(ours, "right") <= _total(theirs, "right"):
        yield "Appliance is not right more often in all."
    if _total(ours, "seconds") > _total(theirs, "seconds"):
        yield "Appliance takes longer."


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmark.py tools", description=__doc__)
    add = parser.add_argument
    add("--set", choices=_AT_ONCE, help="only this one")
    add("--side", choices=SIDES, help="only this one")
    add("--model", type=Path, help="a GGUF file, in place of SmolLM3-3B")
    add("--sample", type=int, choices=range(4), default=0, help="0 is reported, so develop on another")
    add("--house", type=Path, help="the folder assist-mini, in place of a clone")
    add("--threads", type=int, default=default_threads())
    add(
        "--results", type=Path, help="a folder that keeps every answer; cases that it holds are not run again"
    )
    options = parser.parse_args()
    model = (options.model or support_module("files").smollm3()).resolve()
    missed: list[str] = []
    with tempfile.TemporaryDirectory() as scratch:
        sides = [options.side] if options.side else SIDES
        comparison = Comparison(model, options.results or Path(scratch), options.threads, sides)
        for name in [options.set] if options.set else _AT_ONCE:
            results = (
                comparison.house(options.house) if name == "house" else comparison.berkeley(options.sample)
            )
            print(f"\n{name}\n\n{table(results)}", flush=True)
            missed += [] if options.side else [f"{name}: {line}" for line in shortfalls(results)]
    sys.exit("\n".join(missed) or None)
