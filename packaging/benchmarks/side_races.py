"""The benchmark's measurements other than its table of workloads."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from operator import truediv

from appliance.bench.server_process import ServerProcess
from appliance.bench.workloads import CODE, WORKLOADS, Result, Workload, decoding_speed, race
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from appliance.engine.llama.runtime import use_kernels
from appliance.engine.stats import EngineStats
from appliance.store.bundle import own_command
from benchmarks.racing import Race, Side, markdown
from benchmarks.setup import QWEN_PRESET, Setup, support_module
from bootstrap.native import ROOT

PROSE, STREAMS = (workload for workload in WORKLOADS if workload.id in ("prose", "streams"))


def _median_ratio(first: list[Result], second: list[Result]) -> float:
    return statistics.median(a.value / b.value for a, b in zip(first, second, strict=True))


def _guesses(counts: EngineStats) -> str:
    return "{accepted_tokens} of {drafted_tokens} guesses held, in {generated_tokens} tokens.".format(
        **vars(counts)
    )


def memory(setup: Setup) -> str:
    """With eight slots each, so this is also the batching race on equal terms."""
    with setup.ours() as ours, setup.theirs("--parallel", "8", "--kv-unified") as theirs:
        time.sleep(2)
        sizes = [(ours.resident_megabytes(), theirs.resident_megabytes())]
        speed = _median_ratio(*race(STREAMS, [ours, theirs], setup.runs))
        sizes.append((ours.resident_megabytes(), theirs.resident_megabytes()))
    start, end = (f"{mine:.0f} against {other:.0f} MB ({mine - other:+.0f})" for mine, other in sizes)
    return f"With eight slots each: 8 streams at {speed:.2f}x; resident memory {start} before, {end} after."


def overhead(setup: Setup) -> str:
    """On a model so small that a token's time is nearly all the server's own."""
    model = support_module("random_weights.random_models").hybrid()

    def milliseconds(server: ServerProcess, seed: int) -> Result:
        timing = server.target.chat(
            "Write.", f"{seed}", max_tokens=500, ignore_eos=True, seed=seed, **QWEN_PRESET
        )
        return Result(
            1000 * timing.total / timing.completion_tokens, timing.prompt_tokens, timing.completion_tokens
        )

    with setup.ours(model, context=setup.context) as ours, setup.theirs(model=model) as theirs:
        results = race(Workload("overhead", "", "s", milliseconds), [ours, theirs], setup.runs)
    mine, other = (statistics.median(result.value for result in own) for own in results)
    return f"A token of the tiny model: {mine:.2f} against {other:.2f} ms ({mine - other:+.2f})."


def mtp(setup: Setup) -> str:
    """On Qwen3.6-35B-A3B's full shape, with a head that is right three times in four. It takes 20 GB."""
    model = setup.model or setup.recipe("qwen36_35b").file()

    def speed(server: ServerProcess, seed: int) -> Result:
        return decoding_speed(
            server.target.chat("Write.", f"{seed}", max_tokens=48, ignore_eos=True, seed=seed)
        )

    variants = ["--spec-type draft-mtp", "--spec-type none"]
    columns = {"Appliance": [Side(setup.ours(model, context=setup.context))]}
    columns |= {
        f"`{flags}`": [Side(setup.theirs("-np", "1", *flags.split(), model=model))] for flags in variants
    }
    workload, contest = (
        Workload("mtp", "With a prediction head", "tokens/s", speed),
        Race(columns, setup.runs),
    )
    contest.run([workload], together=True)
    guesses = map(_guesses, contest.ours.counts.values())
    return "\n".join(
        [markdown([model.name, *columns], [contest.row(workload)]), "", *guesses, *contest.failures]
    )


def loose(setup: Setup) -> str:
    """A rewrite of code that strays from the original, so that many guesses fail."""

    def speed(server: ServerProcess, seed: int) -> Result:
        request = f"```python\n{CODE}```\nRewrite this with other names, and comment each step."
        options = {"max_tokens": 192, "ignore_eos": True, "seed": seed}
        return decoding_speed(server.target.chat(f"{seed}. You edit code.", request, **options))

    with setup.ours() as ours, setup.theirs() as theirs:
        ratio = _median_ratio(*race(Workload("loose", "", "tokens/s", speed), [ours, theirs], setup.runs))
        return f"A loose rewrite of code: {ratio:.2f}x. {_guesses(ours.engine().counts)}"


def step(setup: Setup) -> str:
    """What four tokens with their logits cost on the 2B's shape, without a server."""
    use_kernels(setup.kernels)
    steps = {
        "one": [(0, 1)],
        "of one sequence": [(0, 4)],
        "of four": [(sequence, 1) for sequence in range(4)],
    }
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    with (
        closing(Model(setup.recipe("qwen35_2b").file())) as model,
        closing(Context(model, ContextOptions(4096, sequences=4))) as context,
    ):
        for _ in range(10 * setup.runs):
            for name, counts in steps.items():
                chunks = [Chunk(i, context.length(i), [1000 + i] * count, count) for i, count in counts]
                started = time.perf_counter()
                context.decode(chunks)
                seconds[name].append(time.perf_counter() - started)
    single = seconds.pop("one")
    costs = (f"{statistics.median(map(truediv, own, single)):.2f} {name}" for name, own in seconds.items())
    return f"Four tokens, in single steps: {', '.join(costs)}."


def monitor(setup: Setup) -> str:
    """The real app in tmux, on its Monitor tab, against no app at all."""
    tmux = ["tmux", "-u", "-S", str(setup.folder / "tmux")]
    watched, alone = [], []
    with setup.ours() as server:
        app = [*own_command(), "chat", "--url", server.target.url, "--home", str(setup.folder / "app")]
        environment = os.environ | {"APPLIANCE_API_KEY": server.target.key}
        for run in range(setup.runs):
            subprocess.run(
                [*tmux, "new-session", "-d", "-x", "120", "-y", "40", *app], env=environment, check=True
            )
            while "Throughput" not in subprocess.check_output(
                [*tmux, "capture-pane", "-p"], encoding="utf-8"
            ):
                subprocess.run([*tmux, "send-keys", "F3"], check=True)
                time.sleep(1)
            watched += [PROSE.run(server, 10 * run + index) for index in range(3)]
            subprocess.run([*tmux, "kill-server"], check=True)
            time.sleep(1)
            alone += [PROSE.run(server, 10 * run + index) for index in range(3)]
    return f"With the monitor open, one stream runs at {_median_ratio(watched, alone):.3f}x."


def executable(setup: Setup) -> str:
    """dist/appliance against this source install."""
    program = ROOT / "dist" / ("appliance.exe" if sys.platform == "win32" else "appliance")
    os.environ["XDG_CACHE_HOME"] = str(setup.folder / "cache")  # so that its first start is one
    commands = [
        [*command, "serve", "--rate-limit", "0", "--home", str(setup.folder / f"home-{index}")]
        for index, command in enumerate(([str(program)], own_command()))
    ]

    def start_seconds(command: list[str]) -> float:
        started = time.perf_counter()
        with ServerProcess(command):
            return time.perf_counter() - started

    first, *later = [[start_seconds(command) for command in commands] for _ in range(setup.runs + 1)]
    second = [statistics.median(column) for column in zip(*later, strict=True)]
    with ServerProcess(commands[0]) as frozen, ServerProcess(commands[1]) as source:
        speed = _median_ratio(*race(PROSE, [frozen, source], 3 * setup.runs))
    return (
        f"The executable has {program.stat().st_size / 1e6:.0f} MB and decodes at {speed:.2f}x. To /health, "
        f"first and later: {first[0]:.1f} and {second[0]:.1f} s; source {first[1]:.1f} and {second[1]:.1f} s."
    )


RACES: dict[str, Callable[[Setup], str]] = {
    run.__name__: run for run in (loose, memory, overhead, monitor, step, mtp, executable)
}
